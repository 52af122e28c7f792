# @package _global_
# A Wasserstein GAN on 8 Gaussians around a circle
problem:
  name: ring_gan
  hidden: 32  # units in a hidden layer
  batch: 128  # examples in a minibatch

run:
  steps: 3000
  seeds: 3
  dtype: float32
  record_every: 50
