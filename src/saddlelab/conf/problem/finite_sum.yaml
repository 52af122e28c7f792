# The mean of several bilinear or quadratic games
name: finite_sum
dim: 10  # the size of one player
components: 20  # the number of terms
condition: 4.0  # the ratio of C's largest and smallest singular values
curvature: 0.0  # 0 is bilinear; above 0 the game is strongly monotone
spread: 0.5  # about how far a term's coupling is from C
sigma: 0.5  # the size of one coordinate of b_i
seed: 0  # picks the random instance
start: null  # the first point
