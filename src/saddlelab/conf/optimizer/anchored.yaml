# Anchored gradient
name: anchored
gamma: 1.0  # the strength of the anchor; positive
r: 0.7  # the decay of the step; between 0.5 and 1
nu: 0.9  # the decay of the anchor; between 0.5 and 1
search:
  optimizer.gamma: tag(log, interval(0.01, 100.0))
  optimizer.r: interval(0.501, 0.999)
  optimizer.nu: interval(0.501, 0.999)
