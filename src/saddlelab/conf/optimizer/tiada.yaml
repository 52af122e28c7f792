# TiAda: AdaGrad steps that keep the minimiser the slower
name: tiada
alpha: 0.6  # the minimiser's exponent
beta: 0.4  # the maximiser's exponent
search:
  schedule.eta1: tag(log, relative, interval(0.003, 10.0))
  schedule.ratio: tag(log, interval(0.1, 10.0))
