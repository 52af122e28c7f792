"""When a trial is hopeless."""

import math
import statistics
from collections.abc import Sequence

from optuna.trial import FrozenTrial

from saddlelab.engine.plan import Plan
from saddlelab.lab.job import Limit
from saddlelab.lab.objective import from_log_scale

_CHECKS = (0.1, 0.3)  # of the steps
_MIN_TRIALS = 8
# Decaying stepsizes often start slowly and win late, so the margin is wide: a factor of 3.
_LOG_MARGIN = 0.5


def check_steps(plan: Plan) -> list[int]:
    recorded, steps = plan.record_steps(), plan.steps
    nearest = {min(recorded, key=lambda step: abs(step - share * steps)) for share in _CHECKS}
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
