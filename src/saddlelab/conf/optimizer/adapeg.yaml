# Adaptive past extragradient
name: adapeg
radius: 1.0  # about the distance to the solution
form: unbounded  # unbounded or bounded
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 4.0))
  optimizer.radius: tag(log, interval(0.1, 1000.0))
  optimizer.form: choice(unbounded, bounded)
