# Loopless variance-reduced extragradient, for finite sums
name: eg_loopless
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 6.0))
