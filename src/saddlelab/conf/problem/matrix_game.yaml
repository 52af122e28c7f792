# A zero-sum game over mixed strategies
name: matrix_game
payoff: kuhn_poker  # A: a matrix, a file, kuhn_poker or random
row_player: null  # min or max; null is min, but max for Gambit's .nfg
seed: 0  # picks the matrix of payoff=random
start: null  # the first point
sigma: null  # the noise on one payoff; null is a tenth of their range
noise: gaussian  # gaussian, uniform, student_t or actions
df: 5.0  # the degrees of freedom of student_t; above 1
