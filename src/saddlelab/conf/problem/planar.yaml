# L = θφ: the smallest game on which extragradient fails
name: planar
start: null  # the first point
sigma: 1.0  # the noise's standard deviation on one coordinate
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
