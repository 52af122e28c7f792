_target_: saddlelab.cli.plugins.BatchedLauncher
