# Stepsizes that never decay
name: constant
gamma1: null
eta1: null
ratio: null  # the second player's stepsizes over the first's, or a list with a factor for each player
