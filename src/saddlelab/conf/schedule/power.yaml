# gamma1 * ((1 + offset) / (t + offset)) ** r_gamma, and eta likewise
name: power
gamma1: 1.0  # the first stepsize that explores
eta1: 0.1  # the first stepsize that updates
r_gamma: 0.0  # the exponent of gamma's decay
r_eta: 1.0  # the exponent of eta's decay
offset: 19.0  # delays the decay
ratio: 1.0  # the second player's stepsizes over the first's, or a factor for each player
