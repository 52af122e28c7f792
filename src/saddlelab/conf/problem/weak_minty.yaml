# A planar game that is not monotone
name: weak_minty
rho: -0.1  # between -1 and 0
start: null  # the first point
sigma: 0.1  # the noise's standard deviation on one coordinate
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
