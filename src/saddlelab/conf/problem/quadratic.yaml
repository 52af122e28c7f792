# A random quadratic game, of any condition, with its solution away from the origin
name: quadratic
dim: 10  # the size of one player
condition: 2.0  # the ratio of C's largest and smallest singular values
curvature: 0.0  # 0 is bilinear; below 0 the game is not monotone
imbalance: 1.0  # the minimiser's curvature over the maximiser's
distance: 3.0  # how far the solution and the start each lie from the origin
seed: 0  # picks the random instance
sigma: 0.5  # the noise's standard deviation on one coordinate
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
