# Lookahead over a base method
name: lookahead
base: gda  # gda, eg, dseg, adam or extra_adam
k: 20  # fast steps for each slow one
alpha: 0.5  # how far the slow point follows
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 4.0))
  schedule.r_gamma: interval(0.0, 0.5)
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
  optimizer.alpha: interval(0.05, 1.0)
  optimizer.k: choice(20, 200)
