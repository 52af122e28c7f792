# A power schedule that fills in the keys you leave out
name: auto
gamma1: null  # the first stepsize that explores
eta1: null  # the first stepsize that updates
r_gamma: null  # the exponent of gamma's decay
r_eta: null  # the exponent of eta's decay
offset: null  # delays the decay
ratio: null  # the second player's stepsizes over the first's, or a factor for each player
