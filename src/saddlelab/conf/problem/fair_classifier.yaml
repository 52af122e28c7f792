# @package _global_
# A classifier whose groups' positive rates keep within a bound, on a table
problem:
  name: fair_classifier
  data: synthetic  # a bundled table, or a file
  target: null  # null is the last column
  positive: null  # the class to tell from the rest; needed beyond two classes
  group: null  # null is a column called group, sex, gender or race
  bound: 0.02  # on the largest gap between two groups' positive rates
  drop: null  # a column to leave out, or a list of them
  categorical: null  # columns to take for categories, whatever they look like
  missing: refuse  # or drop, fill
  hidden: 0  # units in a hidden layer; 0 is a linear model
  l2: 0.001
  batch: 256  # null removes the noise
  validation: 0.2  # a share of the rows
  test: 0.2
  seed: 0  # of the split

run:
  steps: 20000
  seeds: 3
