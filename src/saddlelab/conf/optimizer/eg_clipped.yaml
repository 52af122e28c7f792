# Extragradient on clipped answers, for noise with heavy tails
name: eg_clipped
level: 5.0  # the greatest length of an answer
search:
  schedule.gamma1: tag(log, relative, interval(0.01, 20.0))
  schedule.r_gamma: interval(0.0, 1.2)
  optimizer.level: tag(log, interval(0.1, 100.0))
