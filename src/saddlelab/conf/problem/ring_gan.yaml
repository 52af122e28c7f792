# @package _global_
# A Wasserstein GAN on 8 Gaussians around a circle
problem:
  name: ring_gan
  hidden: 32
  batch: 128

run:
  steps: 3000
  seeds: 3
  dtype: float32
  record_every: 50
