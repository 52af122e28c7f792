# Simultaneous Adam
name: adam
beta1: 0.5  # the decay of the mean gradient
beta2: 0.9  # the decay of its mean square
eps: 1.0e-08  # added to the denominator
search:
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
