# Stands in for Hydra's Optuna sweeper, and takes its keys.
defaults:
  - sampler: tpe
  - _self_

_target_: saddlelab.cli.plugins.Tuner
direction: null  # minimize or maximize; null follows the metric
storage: null  # any SQL URI; null is sqlite:///optuna.db
study_name: null  # null follows the setup; a named study refuses trials of another setup
n_trials: 160  # the study's whole budget
n_jobs: 8  # trials in a round, which run as one batch; on a cluster, use 16 a worker
max_failure_rate: 0.0  # the share of a round that may end in an error; divergence is none, and a Loop's search always goes on
params: null  # the ranges, in a sweep file; null is the method's own
custom_search_space: null  # FILE.py:NAME or MODULE.NAME of a function (config, trial) that draws keys
prune: true  # stop hopeless trials early
