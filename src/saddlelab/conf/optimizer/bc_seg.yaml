# Bias-corrected extragradient, BC-PSEG+
name: bc_seg
search:
  schedule.gamma1: tag(log, relative, interval(0.03, 4.0))
  schedule.eta1: tag(log, relative, interval(0.01, 10.0))
  schedule.r_eta: interval(0.0, 1.2)
