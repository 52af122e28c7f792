# Extragradient with scheduled restarts of its average
name: eg_restarted
period: 200.0  # steps between restarts
restarts: 3.0  # how many there are
search:
  schedule.gamma1: tag(log, relative, interval(0.01, 2.0))
  optimizer.period: tag(log, interval(10.0, 3000.0))
  optimizer.restarts: interval(0.0, 10.0)
