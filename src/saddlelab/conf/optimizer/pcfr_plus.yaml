# Predictive CFR+, on game trees and simplices
name: pcfr_plus
gamma: 2.0  # step t weighs t^gamma in the average
search:
  optimizer.gamma: interval(0.0, 8.0)
