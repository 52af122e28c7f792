# Mirror-prox with multiplicative steps, on simplices
name: mirror_prox
search:
  schedule.gamma1: tag(log, relative, interval(0.01, 30.0))
  schedule.r_gamma: interval(0.0, 1.2)
