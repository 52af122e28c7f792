# A strongly convex-concave game with quartic terms
name: quartic
dim: 50  # the side of the random matrices
seed: 0  # picks the random instance
coupling: null  # C; null is random
a1: null  # A₁, symmetric positive definite; null is random
a2: null  # A₂, likewise
b1: null  # B₁, likewise
b2: null  # B₂, likewise
start: null  # the first point
shift: 0.0  # how far the solution lies from the origin
sigma: 0.5  # the noise's standard deviation on one coordinate
kappa: 0.0  # noise that grows with the distance to the solutions
noise: gaussian  # the law: gaussian, uniform or student_t
df: 5.0  # the degrees of freedom of student_t; above 1
