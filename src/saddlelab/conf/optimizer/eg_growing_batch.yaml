# @package _global_
# Extragradient with a constant step and growing batches
optimizer:
  name: eg_growing_batch
  scale: 0.1  # a factor on every batch
  mu: 2.0  # a head start in t
  epsilon: 0.01  # how much faster than t ln t the batches grow
  search:
    schedule.gamma1: tag(log, relative, interval(0.03, 6.0))
    optimizer.scale: choice(0.1, 0.01)

run:
  steps: 500  # the calls grow as the square of the steps
