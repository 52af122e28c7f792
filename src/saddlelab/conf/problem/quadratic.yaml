# A random quadratic game, of any condition, with its solution away from the origin
name: quadratic
dim: 10
condition: 2.0
curvature: 0.0  # 0 is bilinear; below 0 the game is not monotone
imbalance: 1.0  # the minimiser's curvature over the maximiser's
distance: 3.0  # of the solution, and of the start, from the origin
seed: 0
sigma: 0.5
kappa: 0.0
noise: gaussian  # or uniform, student_t
df: 5.0  # of student_t
