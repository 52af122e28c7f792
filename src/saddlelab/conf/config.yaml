defaults:
  - _self_
  - problem: bilinear
  - optimizer: dseg
  - schedule: auto
  - override hydra/launcher: batched

problem:
  field_scale: 1.0  # multiplies the field and its noise

constraints:
  min: null  # the minimiser's set: box, ball, simplex or nonnegative
  min_low: -1.0  # or a list, with a bound for each coordinate
  min_high: 1.0
  min_radius: 1.0
  max: null
  max_low: -1.0
  max_high: 1.0
  max_radius: 1.0

run:
  steps: 100000
  calls: null  # a budget of oracle calls, in place of steps
  seeds: 10  # how many
  seed: 0  # the first
  instances: false  # give each seed an instance of its own, by adding it to problem.seed
  dtype: float64
  device: null  # null is where the problem's tensors are
  mode: sample  # or exact: the expected curves of an affine problem
  output: null  # the output to report; null is the optimizer's main one
  metric: null  # the metric to report; null is the problem's main one
  record_every: null  # null records at about 200 log-spaced steps
  brief: false  # keep only every 8th of those records, until the last quarter of the steps
  path: false  # keep the points at each recorded step; in two coordinates, draw them
  compile: null  # null compiles the step where that repays its time
  batch_size: null  # the most jobs to run as one batch
  checkpoint_seconds: 30
  force: false  # run again what has finished before

tracking:
  enabled: true
  uri: null  # null is MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db
  experiment: ${default_experiment:}  # MLFLOW_EXPERIMENT_NAME, or else saddlelab
  name: null  # of the run, or of a sweep's parent run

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
    header: "usage: saddlelab run [-m] [OVERRIDE ...]\n\nRun one job, or with -m a grid: optimizer=dseg,og\n"
