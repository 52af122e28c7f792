# Stands in for Hydra's basic sweeper, and takes its keys.
_target_: saddlelab.cli.plugins.GridSweeper
max_batch_size: null
params: null
cases: null  # lists of overrides, each crossed with params
