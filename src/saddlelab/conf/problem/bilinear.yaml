# L = θᵀCφ, for a random C or your own
name: bilinear
coupling: null  # C; null is random
vector: null  # added to the field, which moves the solutions
dim: 50  # the side of a random C
seed: 0  # picks the random instance
start: null  # the first point
sigma: null  # the noise on one coordinate; null is 0.5 * min(1, beta)
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
svd: null  # whether to take one; null does for a dense matrix, or any file, of up to 5,000 a side
