# Stands in for Hydra's basic sweeper, and takes its keys.
_target_: saddlelab.cli.plugins.GridSweeper
max_batch_size: null  # as run.batch_size
params: null  # the grid, in a sweep file: a list of values for each key
cases: null  # lists of overrides, each crossed with params
