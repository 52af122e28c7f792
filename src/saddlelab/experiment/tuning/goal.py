"""Which way a search's metric is better."""

import logging

from saddlelab.experiment.build import build
from saddlelab.experiment.job import Job
from saddlelab.experiment.tuning.options import Direction

log = logging.getLogger(__name__)


class Goal:
    """From `hydra.sweeper.direction`, or else from the metric itself."""

    def __init__(self, job: Job, given: Direction | None) -> None:
        problem, _, plan, _ = build(job)
        self.metric = plan.metric or problem.main_metric
        self.scale = scale = problem.metric_scale(self.metric)
        own: Direction = "maximize" if scale.rises(self.metric) else "minimize"
        self.direction = given or own
        self.sign = 1 if self.direction == "minimize" else -1  # times this, lower is better
        self.better, worse = ("lower", "higher")[:: self.sign]
        self.warning = None
        if scale.higher_is_better is None and not given:
            other = "maximize" if own == "minimize" else "minimize"
            self.warning = (
                f"The metric {self.metric} does not say which way is better, so {self.better} is "
                f"taken to be better. If {worse} is, give hydra.sweeper.direction={other}; in a "
                "Game, saddlelab.Metric(function, higher_is_better=…) settles it."
            )
        elif scale.higher_is_better is not None and self.direction != own:
            self.warning = (
                f"hydra.sweeper.direction={given} seeks a {self.better} {self.metric}, "
                f"though that metric says that {worse} is better."
            )
        if self.warning:
            log.warning("%s", self.warning)
