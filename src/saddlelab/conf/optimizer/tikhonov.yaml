# Descent-ascent with a vanishing pull towards 0
name: tikhonov
epsilon: 0.5  # the first strength of the pull
r: 0.3  # the exponent of its decay
search:
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
  optimizer.epsilon: tag(log, interval(0.001, 10.0))
  optimizer.r: interval(0.05, 0.95)
