defaults:
  - _self_
  - problem: bilinear
  - optimizer: dseg
  - schedule: auto
  - override hydra/launcher: batched

problem:
  field_scale: 1.0  # multiplies the field and its noise; the metrics keep their units

constraints:
  min: null  # the minimiser's set (box, ball, simplex, capped_simplex, nonnegative) or penalty (l1, group_norm); null is free
  min_low: -1.0  # the box's lower bound, or a list with one for each coordinate
  min_high: 1.0  # its upper bound
  min_radius: 1.0  # the radius of the ball, which is around the origin
  min_cap: 1.0  # the largest entry of the capped simplex
  min_weight: 1.0  # the penalty's weight, or a list with one for each coordinate or group
  min_groups: 1  # the length of each group, or a list with a number for each coordinate
  max: null  # the maximiser's set or penalty
  max_low: -1.0  # as min_low
  max_high: 1.0  # as min_high
  max_radius: 1.0  # as min_radius
  max_cap: 1.0  # as min_cap
  max_weight: 1.0  # as min_weight
  max_groups: 1  # as min_groups

run:
  steps: 100000  # the number of updates; 1e5 is accepted
  calls: null  # a budget of oracle calls, in place of steps; a Jacobian product counts as one
  tol: null  # stop a seed once its gap, residual or widest 95% half-width is this small; steps and calls are then a cap
  start: null  # the folder of an earlier result, at whose last points the seeds start
  seeds: 10  # how many seeds
  seed: 0  # the first seed
  instances: false  # add each seed to problem.seed; such a run has no theory note and no model
  dtype: float64  # or float32
  device: null  # any torch device; null is the CPU, or where a game's players are
  mode: sample  # or exact, for the expected curves of an affine problem
  output: null  # the output to report and tune; null is the method's main one
  metric: null  # the metric to report and tune; null is the problem's main one
  record_every: null  # the steps between records, of which there may be 100,000; null is about 200 log-spaced ones
  brief: false  # keep only every 8th of those records, until the last quarter of the steps
  path: false  # keep the points too, at up to 2,000 even steps; in two coordinates, draw them
  compile: null  # whether to compile the step; null does so where that repays its time
  batch_size: null  # the most jobs to run as one batch
  checkpoint_seconds: 30  # the time between checkpoints
  force: false  # run again what has finished before

tracking:
  enabled: true  # with false, only the result files are written
  uri: null  # a database or a server; null is MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db
  experiment: ${default_experiment:}  # MLFLOW_EXPERIMENT_NAME or _ID, or else saddlelab
  name: null  # the name of the run, or of a sweep's parent run; null makes one up

hydra:
  job:
    name: saddlelab
  # Microseconds keep apart two commands that start together.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  # Libraries such as fontTools say a great deal at INFO.
  hydra_logging: &logging
    formatters: {simple: {format: "%(message)s"}}
    root: {level: WARNING}
    loggers: {saddlelab: {level: INFO}}
  job_logging: *logging
  help:
    app_name: saddlelab run
    header: |
      usage: saddlelab run [-m] [KEY=VALUE ...]

      Run one job, or with -m a grid of them. `saddlelab list` shows the problems,
      optimizers and schedules. Hydra's own flags work too; --hydra-help shows them.

      examples:
        saddlelab run problem=quartic optimizer=og run.steps=1e4
        saddlelab run problem=bilinear problem.coupling=my.csv optimizer=auto
        saddlelab run -m optimizer=dseg,og schedule.eta1=0.02,0.05
        saddlelab run problem=ring_gan --help    (the keys of that problem)

    template: |
      ${hydra.help.header}
      keys, with their present values:

      $CONFIG
