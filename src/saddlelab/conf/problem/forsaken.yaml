# @package _global_
# A planar game whose solution is shielded by limit cycles
problem:
  name: forsaken
  start: null  # the first point
  sigma: 0.02  # the noise's standard deviation on one coordinate
  kappa: 0.0  # noise that grows with the distance to the solutions
  noise: gaussian  # the law: gaussian, uniform or student_t
  df: 5.0  # the degrees of freedom of student_t; above 1

run:
  steps: 2000
  path: true
