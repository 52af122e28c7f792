# Logistic regression against an attacker, on a table
name: robust_logistic
data: breast_cancer  # a bundled table, or a file
target: null  # null is the last column
positive: null  # the class to tell from the rest; needed beyond two classes
drop: null  # a column to leave out, or a list of them
categorical: null  # columns to take for categories, whatever they look like
missing: refuse  # or drop, fill
penalty: 0.75  # the smaller, the stronger the attack
l2: 0.1
batch: 32  # null removes the noise
start: null
