# V = Mx + v, from your own files
name: affine
matrix: null  # M, which you must give
vector: null  # v; null is 0
split: null  # how many coordinates the first player has; null is no players
start: null  # the first point
sigma: null  # the noise on one coordinate; null is 0.5 * min(1, beta)
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
svd: null  # whether to take one; null does for a dense matrix, or any file, of up to 5,000 a side
