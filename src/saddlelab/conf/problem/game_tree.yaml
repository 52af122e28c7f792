# @package _global_
# A two-player zero-sum game with hidden information, such as poker
problem:
  name: game_tree
  game: leduc_poker  # kuhn_poker, leduc_poker, or with OpenSpiel any of its games
  sampling: null  # external or outcome; null is the exact field
  batch: 1  # sampled plays for each player in one call
  max_nodes: 5000000  # a larger tree is refused

run:
  steps: 1000
  seeds: 3
