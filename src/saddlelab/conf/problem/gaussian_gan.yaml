# A linear generator learns a covariance
name: gaussian_gan
covariance: null
dim: 10
seed: 0
batch: 128  # null removes the noise
start: null
data: null  # a bundled table or a file, whose rows replace the Gaussian
target: null  # a column to leave out
drop: null  # a column to leave out, or a list of them
categorical: null  # columns to take for categories, whatever they look like
missing: refuse  # or drop, fill
