# Consensus optimization: V plus the gradient of |V|²
name: consensus
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 10.0))
  schedule.r_gamma: interval(0.0, 0.5)
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
