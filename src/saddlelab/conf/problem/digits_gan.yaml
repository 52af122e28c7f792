# @package _global_
# A small WGAN-GP on the 8×8 digits
problem:
  name: digits_gan
  hidden: 128  # units in a hidden layer
  batch: 64  # examples in a minibatch
  penalty: 1.0  # the weight of the gradient penalty
  seed: 0  # picks the first weights

run:
  steps: 20000
  seeds: 1
  dtype: float32
