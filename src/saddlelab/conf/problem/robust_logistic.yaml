# Logistic regression against an attacker, on a table
name: robust_logistic
data: breast_cancer  # a bundled table, or a file
target: null  # the column of classes; null is the last one
positive: null  # the positive class; null is the later of two in sorted order
drop: null  # a column to leave out, or a list of them
categorical: null  # columns to take for categories, such as codes 1 to 5
missing: refuse  # what to do with missing values: refuse, drop or fill
penalty: 0.75  # the cost of the attack; the smaller, the stronger the attack
l2: 0.1  # the weight decay, on the intercept too
batch: 32  # rows in a minibatch; null is all rows
start: null  # the first point
