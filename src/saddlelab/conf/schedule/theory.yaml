# The stepsizes of Theorems 3 and 5
name: theory
c: null  # gamma1 * beta
ratio: null  # the second player's stepsizes over the first's, or a list with a factor for each player
