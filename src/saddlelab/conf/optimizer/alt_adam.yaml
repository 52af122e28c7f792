# Alternating updates, with an Adam for each player
name: alt_adam
inner: 1  # the maximiser's updates in a step
beta1: 0.5
beta2: 0.9
eps: 1.0e-08
search:
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
  schedule.ratio: tag(log, interval(0.1, 10.0))
