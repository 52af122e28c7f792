# Optimistic multiplicative weights, on simplices
name: omwu
search:
  schedule.eta1: tag(log, relative, interval(0.01, 30.0))
  schedule.r_eta: interval(0.0, 1.2)
