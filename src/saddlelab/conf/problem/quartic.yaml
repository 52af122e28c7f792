# A strongly convex-concave game with quartic terms
name: quartic
dim: 50
seed: 0
coupling: null
a1: null
a2: null
b1: null
b2: null
start: null
shift: 0.0  # how far the solution lies from the origin
sigma: 0.5
kappa: 0.0
noise: gaussian  # or uniform, student_t
df: 5.0  # of student_t
