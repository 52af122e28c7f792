# Alternating descent-ascent
name: alt_gda
inner: 1  # steps of the other players for each of the first
search:
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
  schedule.ratio: tag(log, interval(0.1, 10.0))
