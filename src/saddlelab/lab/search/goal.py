"""Which way a search's metric is better, and when a trial is hopeless."""

import math
import statistics
from collections.abc import Sequence

from optuna.trial import FrozenTrial

from saddlelab.core.errors import InputError
from saddlelab.core.scales import Scale
from saddlelab.engine.plan import Plan
from saddlelab.lab.job import Limit
from saddlelab.lab.objective import from_log_scale
from saddlelab.lab.search.options import Direction, Options
from saddlelab.lab.start import Spec

CHECKS = (0.1, 0.3)  # of the steps
_MIN_TRIALS = 8
# Decaying stepsizes often start slowly and win late, so the margin is wide: a factor of 3.
_LOG_MARGIN = 0.5


class Goal:
    """From the options, or else from the metric itself."""

    def __init__(
        self, metric: str, scale: Scale, options: Options, final_metric: str | None = None
    ) -> None:
        self.metric, self.scale, given = metric, scale, options.direction
        self.final_metric = final_metric or metric  # to rank by
        own: Direction = "maximize" if scale.rises(self.metric) else "minimize"
        self.direction = given or own
        self.sign = 1 if self.direction == "minimize" else -1  # times this, lower is better
        self.better, worse = ("lower", "higher")[:: self.sign]
        self.warning = None
        if scale.higher_is_better is None and not given:
            other = "maximize" if own == "minimize" else "minimize"
            self.warning = (
                f"The metric {self.metric} does not say which way is better, so {self.better} is "
                f"taken to be better. If {worse} is, give {options.prefix}direction={other}; "
                "higher_is_better=… settles it, in a saddlelab.Metric or Loop."
            )
        elif scale.higher_is_better is not None and self.direction != own:
            self.warning = (
                f"{options.prefix}direction={given} seeks a {self.better} {self.metric}, "
                f"though that metric says that {worse} is better."
            )


def goal_of(built: Spec, options: Options) -> Goal:
    problem, plan = built.problem, built.plan
    if plan.tol:
        raise InputError(
            "run.tol: a search compares errors on one budget, and tol would stop every trial "
            "at the same error. Tune without it, and then give it to the winner"
        )
    metric = plan.metric or problem.main_metric
    measure = problem.metrics[metric]
    if measure.test == metric:
        raise InputError(
            f"run.metric: tuning must not see the test rows, so it cannot use {metric}. "
            f"Give {metric.replace('test', 'validation', 1)}"
        )
    one_table = problem.metrics[problem.main_metric].test and not problem.hints.invented
    if plan.instances and one_table:
        raise InputError(
            "run.instances: each would split the same table anew, so tuning would see the "
            "rows that judge the winner. Give run.instances=false"
        )
    return Goal(metric, measure.scale, options, measure.test)


def check_steps(plan: Plan) -> list[int]:
    recorded, steps = plan.record_steps(), plan.steps
    nearest = {min(recorded, key=lambda step: abs(step - share * steps)) for share in CHECKS}
    return sorted(step for step in nearest if 10 <= step < steps)


def limits(finished: Sequence[FrozenTrial], sign: int, *, log: bool) -> dict[int, Limit]:
    """At each check, a margin beyond the worst that any of the best quarter was doing there."""
    if len(finished) < _MIN_TRIALS:
        return {}
    ranked = sorted(finished, key=lambda trial: sign * (trial.value or 0))
    best, found = ranked[: math.ceil(len(ranked) / 4)], {}
    for step in best[0].intermediate_values:
        there = [sign * t.intermediate_values.get(step, sign * math.inf) for t in ranked]
        worst = max(there[: len(best)])
        if log:
            bound = from_log_scale(sign * round(worst + _LOG_MARGIN, 2))
        else:
            # Without ratios, the margin is all that the best still gained, or the trials' spread.
            gained = worst - sign * (best[0].value or 0)
            bound = sign * (worst + max(gained, statistics.median(there) - min(there)))
        if math.isfinite(bound):
            found[step] = (sign, bound)
    return found
