# @package _global_
# Your own players and loss: problem.factory=game.py:make
problem:
  name: custom
  factory: null  # FILE.py:FUNCTION or MODULE:FUNCTION, whose arguments become keys
  seed: 0  # seeds torch before the factory is called

run:
  steps: 10000
  seeds: 5
  dtype: null  # null is the players' own
