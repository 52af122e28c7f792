# Stepsizes that never decay
name: constant
gamma1: null  # the first stepsize that explores
eta1: null  # the first stepsize that updates
ratio: null  # the second player's stepsizes over the first's, or a factor for each player
