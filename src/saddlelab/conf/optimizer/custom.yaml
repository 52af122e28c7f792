# Your own update rule: optimizer.factory=method.py:MyMethod
name: custom
factory: null  # FILE.py:CLASS or MODULE:CLASS, whose fields become keys
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 4.0))
  schedule.r_gamma: interval(0.0, 0.5)
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
