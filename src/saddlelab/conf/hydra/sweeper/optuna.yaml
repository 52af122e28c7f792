# Stands in for Hydra's Optuna sweeper, and takes its keys.
defaults:
  - sampler: tpe
  - _self_

_target_: saddlelab.cli.plugins.Tuner
direction: null  # null follows the metric; or minimize, maximize
storage: null  # null is sqlite:///optuna.db
study_name: null  # null names the study after what it searches
n_trials: 160
n_jobs: 8  # trials in a round, which run as one batch
max_failure_rate: 0.0
params: null  # null is the optimizer's own `search`
custom_search_space: null
prune: true
