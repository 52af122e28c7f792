# @package _global_
# A planar game whose solution is shielded by limit cycles
problem:
  name: forsaken
  start: null
  sigma: 0.02
  kappa: 0.0
  noise: gaussian  # or uniform, student_t
  df: 5.0  # of student_t

run:
  steps: 2000
  path: true
