"""A `Loop` as a job: checked, and then run."""
