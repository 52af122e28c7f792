# A search for each job of a grid, all with the same options.
defaults:
  - optuna
  - _self_

_target_: saddlelab.cli.plugins.Leaderboard
n_trials: 32  # for each method on each problem; a suite has its own default
prune: false  # every trial runs to its end
suite: null  # quick or full: its games and methods, in two standings
games: null  # a list of the suites' games, in place of the suite's own
