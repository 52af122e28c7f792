# The primal-dual hybrid gradient, with Halpern restarts
name: pdhg
reflection: 1.0  # from 0, which is plain Halpern iteration, to 1
search:
  schedule.gamma1: tag(log, relative, interval(0.01, 4.0))
  schedule.r_gamma: interval(0.0, 1.2)
  optimizer.reflection: interval(0.0, 1.0)
