# Discounted CFR, on game trees and simplices
name: dcfr
alpha: 1.5  # the larger, the longer a positive regret is kept
beta: 0.0  # likewise for a negative one; 0 halves it at each step
gamma: 2.0  # step t weighs t^gamma in the average
search:
  optimizer.alpha: interval(0.5, 3.0)
  optimizer.beta: interval(-1.0, 2.0)
  optimizer.gamma: interval(0.0, 8.0)
