# A zero-sum game over mixed strategies
name: matrix_game
payoff: kuhn_poker  # or random, or a file
row_player: null  # min or max; null is min, but max for Gambit's .nfg
seed: 0  # of payoff=random
start: null
sigma: null  # null is a tenth of the payoffs' range
noise: gaussian  # or uniform, student_t, actions
df: 5.0  # of student_t
