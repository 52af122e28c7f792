# Searches for each job of a grid, all with the same options.
defaults:
  - optuna
  - _self_

_target_: saddlelab.cli.plugins.Leaderboard
n_trials: null  # in one search; null is 32, or in a suite each game's own
searches: 3  # for each method on each problem; their spread shows the luck of the search
prune: false  # has no effect: every trial runs to its end
suite: null  # quick or full: its games and methods, in three standings
games: null  # a list of the suites' games, in place of the suite's own
