"""The curves and points that one setting left behind, and their statistics."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from saddlelab.core.scales import Scale

LOOP = "the user's loop"  # as `notes["backend"]`


@dataclass
class Recording:
    """One optimizer on one problem, over several seeds.

    A seed's curve is NaN from the step at which it was seen to diverge. So is the mean from
    there on: it never leaves a seed out.
    """

    status: str  # finished, diverged, interrupted or failed
    seeds: list[int]
    steps: np.ndarray
    calls: np.ndarray  # the oracle calls made by each of `steps`
    curves: dict[str, dict[str, np.ndarray]]  # output → metric → [seeds, steps]
    points: dict[str, np.ndarray]  # output → the last points, [seeds, n]
    main_output: str
    main_metric: str
    diverged_seeds: list[int]
    jacobian_products: int
    engine_seconds: float
    config: dict[str, Any] = field(default_factory=dict, repr=False)
    notes: dict[str, Any] = field(default_factory=dict, repr=False)  # anything JSON can hold
    scales: dict[str, Scale] = field(default_factory=dict, repr=False)  # by metric
    paths: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # [seeds, steps, n]
    buffers: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # [seeds, ...]
    _: KW_ONLY  # so that `Result`'s released arguments keep their places
    estimates: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # for intervals
    step_seconds: np.ndarray | None = field(default=None, repr=False)  # by each of `steps`
    batch_size: int = 1  # how many settings took their steps together

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"estimates": {}} | state)  # a released pickle has none

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.status}, {self.main_metric}={self.mean()[-1]:.3g} "
            f"after {self.steps[-1]} steps, {len(self.seeds)} seeds)"
        )

    @property
    def oracle_calls(self) -> int:
        """How many calls each seed made; with `tol`, the most that one did."""
        return int(self.calls[-1])

    @property
    def seconds(self) -> np.ndarray:
        """The time that its steps had taken by each record; an even share, if that is not known."""
        if self.step_seconds is not None:
            return self.step_seconds
        return self.engine_seconds * self.steps / max(1, self.steps[-1])

    @property
    def converged(self) -> bool | None:
        """Whether every seed reached `tol`; None for a run without one."""
        answers = self.notes.get("answers")
        return all(own["converged"] for own in answers) if answers else None

    @property
    def final(self) -> dict[str, dict[str, dict[str, float]]]:
        """`{output: {metric: {"mean": …, "std": …}}}` at the last step."""
        return {
            output: {
                metric: {
                    "mean": float(self.mean(metric, output)[-1]),
                    "std": float(self.std(metric, output)[-1]),
                }
                for metric in metrics
            }
            for output, metrics in self.curves.items()
        }

    def curve(self, metric: str | None = None, output: str | None = None) -> np.ndarray:
        """`[seeds, steps]`; by default the main metric of the main output."""
        return self.curves[output or self.main_output][metric or self.main_metric]

    def mean(self, metric: str | None = None, output: str | None = None) -> np.ndarray:
        """The mean over seeds at each recorded step. It is NaN once any seed has diverged."""
        return self.curve(metric, output).mean(0)

    def std(self, metric: str | None = None, output: str | None = None) -> np.ndarray:
        """The standard deviation over seeds, at each recorded step."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.curve(metric, output).std(0)

    def _scale(self, metric: str | None) -> tuple[Scale, str]:
        name = metric or self.main_metric
        return self.scales.get(name, Scale()), name

    def higher_is_better(self, metric: str | None = None) -> bool:
        """As the metric says; if it does not, as its name suggests."""
        return Scale.rises(*self._scale(metric))

    def suits_log_axis(self, metric: str | None = None) -> bool:
        """Whether the metric is positive and its ratios matter."""
        return Scale.suits_log_axis(*self._scale(metric))

    def slope(self, metric: str | None = None, output: str | None = None) -> float:
        """The log-log slope of the mean over the last decade of steps; NaN if it has none."""
        if not self.suits_log_axis(metric) or is_loop(self):
            return math.nan
        return last_decade_slope(self.steps, self.mean(metric, output))

    def slope_interval(self) -> tuple[float, float]:
        """The main slope's 95% confidence interval, by jackknife over seeds; NaN with one seed."""
        from scipy.special import stdtrit

        curves, count = self.curve(), len(self.seeds)
        if count < 2 or not self.suits_log_axis():
            return math.nan, math.nan
        without_each = (curves.sum(0) - curves) / (count - 1)
        slopes = np.array([last_decade_slope(self.steps, mean) for mean in without_each])
        margin = float(stdtrit(count - 1, 0.975) * slopes.std() * math.sqrt(count - 1))
        return self.slope() - margin, self.slope() + margin


def is_loop(result: Recording) -> bool:
    return result.notes.get("backend") == LOOP


def last_decade_slope(steps: np.ndarray, values: np.ndarray) -> float:
    decade = steps >= max(1, steps[-1] / 10)
    if decade.sum() < 2 or not (values[decade] > 0).all():
        return math.nan
    x = np.log(steps[decade])
    x -= x.mean()
    return float(x @ np.log(values[decade]) / (x @ x))
