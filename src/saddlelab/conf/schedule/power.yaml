# gamma1 * ((1 + offset) / (t + offset)) ** r_gamma, and eta likewise
name: power
gamma1: 1.0
eta1: 0.1
r_gamma: 0.0
r_eta: 1.0
offset: 19.0
ratio: 1.0  # the second player's stepsizes over the first's, or a list with a factor for each player
