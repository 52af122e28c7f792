# A power schedule that fills in the keys you leave out
name: auto
gamma1: null
eta1: null
r_gamma: null
r_eta: null
offset: null
ratio: null  # the second player's stepsizes over the first's, or a list with a factor for each player
