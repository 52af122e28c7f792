# @package _global_
# A classifier that maximises the area under the ROC curve, on a table
problem:
  name: auc
  data: synthetic  # a bundled table, or a file
  target: null  # the column of classes; null is the last one
  positive: null  # the positive class; null is the later of two in sorted order
  surrogate: square  # or logistic, which usually ranks better
  drop: null  # a column to leave out, or a list of them
  categorical: null  # columns to take for categories, such as codes 1 to 5
  missing: refuse  # what to do with missing values: refuse, drop or fill
  hidden: 0  # units in a hidden layer of tanh; 0 is a linear model
  l2: 0.001  # the weight decay, on all but the biases
  batch: 128  # rows in a minibatch, equally many from each class; null is all rows
  validation: 0.2  # the share of each class's rows that validates
  test: 0.2  # the share that tests
  seed: 0  # picks the split, and a network's first weights

run:
  steps: 20000
  seeds: 3
