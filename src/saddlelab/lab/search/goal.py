"""Which way a search's metric is better."""

from saddlelab.core.errors import InputError
from saddlelab.lab.search.options import Direction, Options
from saddlelab.lab.spec import Spec


class Goal:
    """From the options, or else from the metric itself."""

    def __init__(self, built: Spec, options: Options) -> None:
        problem, plan, given = built.problem, built.plan, options.direction
        self.metric = plan.metric or problem.main_metric
        measure = problem.metrics[self.metric]
        self.final_metric = measure.test or self.metric  # to rank by
        if measure.test == self.metric:
            raise InputError(
                f"run.metric: tuning must not see the test rows, so it cannot use {self.metric}. "
                f"Give {self.metric.replace('test', 'validation', 1)}"
            )
        if (
            plan.instances
            and problem.metrics[problem.main_metric].test
            and not problem.hints.invented
        ):
            raise InputError(
                "run.instances: each would split the same table anew, so tuning would see the "
                "rows that judge the winner. Give run.instances=false"
            )
        self.scale = scale = measure.scale
        own: Direction = "maximize" if scale.rises(self.metric) else "minimize"
        self.direction = given or own
        self.sign = 1 if self.direction == "minimize" else -1  # times this, lower is better
        self.better, worse = ("lower", "higher")[:: self.sign]
        self.warning = None
        if scale.higher_is_better is None and not given:
            other = "maximize" if own == "minimize" else "minimize"
            self.warning = (
                f"The metric {self.metric} does not say which way is better, so {self.better} is "
                f"taken to be better. If {worse} is, give {options.prefix}direction={other}; in a "
                "Game, saddlelab.Metric(function, higher_is_better=…) settles it."
            )
        elif scale.higher_is_better is not None and self.direction != own:
            self.warning = (
                f"{options.prefix}direction={given} seeks a {self.better} {self.metric}, "
                f"though that metric says that {worse} is better."
            )
