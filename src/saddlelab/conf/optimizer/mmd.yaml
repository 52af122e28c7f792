# Magnetic mirror descent, on game trees and simplices
name: mmd
alpha: 0.02  # the first temperature, in the payoffs' units
r: 0.5  # the exponent of its decay
search:
  schedule.eta1: tag(log, relative, interval(0.01, 30.0))
  schedule.r_eta: interval(0.0, 1.2)
  optimizer.alpha: tag(log, interval(0.0001, 1.0))
  optimizer.r: interval(0.0, 1.0)
