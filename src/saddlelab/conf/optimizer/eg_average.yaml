# Extragradient, averaged: mirror-prox with Euclidean steps
name: eg_average
search:
  schedule.gamma1: tag(log, relative, interval(0.01, 4.0))
  schedule.r_gamma: interval(0.0, 1.2)
