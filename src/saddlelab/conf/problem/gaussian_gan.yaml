# A linear generator learns a covariance
name: gaussian_gan
covariance: null  # Σ, symmetric positive definite; null is random
dim: 10  # the side of a random Σ
seed: 0  # picks the random instance
batch: 128  # examples in a minibatch; null removes the noise
start: null  # the first point
data: null  # a bundled table or a file, whose rows replace the Gaussian
target: null  # a column to leave out; a bundled table's target is left out anyway
drop: null  # a column to leave out, or a list of them
categorical: null  # columns to take for categories, such as codes 1 to 5
missing: refuse  # what to do with missing values: refuse, drop or fill
