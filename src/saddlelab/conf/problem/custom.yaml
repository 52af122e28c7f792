# @package _global_
# Your own Game or Loop: problem.factory=game.py:make
problem:
  name: custom
  factory: null  # FILE.py:FUNCTION or MODULE:FUNCTION, whose arguments become keys; or the name of a Loop
  seed: 0  # seeds torch before the factory is called

run:
  steps: 10000
  seeds: 5
  dtype: null  # null is the players' own
