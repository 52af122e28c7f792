# A search for each job of a grid, all with the same options.
defaults:
  - optuna
  - _self_

_target_: saddlelab.cli.plugins.Leaderboard
n_trials: 32
prune: false
