# The stepsizes of Theorems 3 and 5
name: theory
c: null  # gamma1 * beta, between 0 and 1; null is the method's own
ratio: null  # the second player's stepsizes over the first's, or a factor for each player
