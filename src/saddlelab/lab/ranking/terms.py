"""The terms on which a method is tuned. They follow from the probe, whoever wrote the method."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from optuna.distributions import FloatDistribution

from saddlelab.core.errors import InputError
from saddlelab.lab.build import build
from saddlelab.lab.checker import Checker
from saddlelab.lab.job import Job, Source, all_valid
from saddlelab.lab.process import environment
from saddlelab.lab.search.goal import goal_of
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.probe import Scales, habits_of, scales_of
from saddlelab.lab.search.rounds import in_words
from saddlelab.lab.search.space import (
    declared_ranges,
    logarithmic,
    make_space,
    searchable,
    split_space,
)
from saddlelab.lab.user_code import blaming_user_code
from saddlelab.optimizers.base import Optimizer
from saddlelab.tracking.records import flatten

Point = dict[str, Any]  # by config key

STEPS = ("schedule.gamma1", "schedule.eta1")
DECAYS = ("schedule.r_gamma", "schedule.r_eta")
_RATIO, OFFSET = "schedule.ratio", "schedule.offset"
# Below 0 an exponent counts as 0, so that a quarter of the draws are constant steps.
_DECAY, _MOST_DECAY = "interval(-0.4, 1.3)", 10.0
_WIDENING = 1000  # at either end
_DECADES = 3  # of a range that widens, in one unit of its axis
_MARGIN = 0.1  # of any other range; a draw that falls there is taken to the end


class Axis(NamedTuple):
    """A continuous key, on the scale of the refinement."""

    low: float
    high: float
    unit: float
    log: bool

    def place(self, value: float) -> float:
        return (math.log10(value) if self.log else value) / self.unit

    def value(self, place: float) -> float:
        place = min(max(place, self.place(self.low)), self.place(self.high)) * self.unit
        return min(max(10**place if self.log else place, self.low), self.high)

    def bounds(self) -> tuple[float, float]:
        return self.place(self.low) - _MARGIN, self.place(self.high) + _MARGIN


class Terms:
    """Checks everything on creation. It raises `Declined` if the method does not apply."""

    def __init__(self, source: Source, options: Options) -> None:
        self._check = Checker()
        first = self._check(source.make({}, 0))
        with environment(first.env), blaming_user_code():
            built = build(first)
            self.goal, scales = goal_of(built, options), scales_of(built)
            self._read, degree, takes_a_ratio = habits_of(built, scales)
        optimizer, scales = built.setting.optimizer, scales.for_degree(degree)
        self.size = len(built.problem.start)
        asked, fixed = split_space(optimizer.search)
        fixed = {key: value for key, value in fixed.items() if key not in source.fixed}
        self._source, held = source, {*source.fixed, *fixed}
        start, ranges = _recipe(self._read, scales, built.plan.steps)
        if not takes_a_ratio:
            start, ranges = (
                {k: v for k, v in own.items() if k != _RATIO} for own in (start, ranges)
            )
        # A class's own ranges for its stepsizes are about defaults that may know the solution.
        for key, text in declared_ranges(first, optimizer).items():
            usual = (optimizer.ranges.get(key), Optimizer.ranges.get(key))
            if not key.startswith("schedule.") or text not in usual:
                ranges[key] = text
        given = {key: value for key, value in flatten(first.config).items() if value is not None}
        self._free = searchable(dict.fromkeys([*STEPS, *DECAYS, OFFSET, _RATIO]), first, held)
        self._start = {k: given.get(k, v) for k, v in start.items() if k in self._free} | fixed
        self.base = self.job({})
        ranges, drawing = searchable(ranges | asked, first, held), options.custom_search_space
        space = make_space({}, ranges, drawing, self.base, self._accepts)
        constant = dict.fromkeys(DECAYS, 0.0) | {k: v / 4 for k, v in start.items() if k in STEPS}
        self.space = replace(space, openings=[constant] * bool(self._read))
        all_valid([(in_words(ends), partial(self.job, ends)) for ends in space.extremes()])
        self.axes = {
            key: _axis(key, spread)
            for key, spread in space.listed.items()
            if isinstance(spread, FloatDistribution) and not (spread.step or spread.single())
        }

    def keys(self, point: Mapping[str, Any]) -> Point:
        """The config keys that a point stands for, in numbers short enough to print."""
        keys: Point = self._start | {k: self._short(k, v) for k, v in point.items()}
        keys |= {key: max(0.0, keys[key]) for key in DECAYS if key in keys}
        if len(self._read) == 1:  # an average is weighted by eta, also if the rule reads gamma
            own = ["gamma", "eta"].index(self._read[0])
            tied = {pair[1 - own]: keys[pair[own]] for pair in (STEPS, DECAYS) if pair[own] in keys}
            keys |= {key: value for key, value in tied.items() if key in self._free}
        return keys

    def _short(self, key: str, value: Any) -> Any:
        return float(f"{value:.4g}") if key in self._free and isinstance(value, float) else value

    def job(self, point: Mapping[str, Any], place: int | str = 0, **more: Any) -> Job:
        return self._check(replace(self._source.make(self.keys(point), place), **more))

    def _accepts(self, point: Point) -> bool:
        try:
            return bool(self.job(point))
        except InputError:
            return False


def _recipe(read: tuple[str, ...], scales: Scales, steps: int) -> tuple[Point, Point]:
    """The start, which is also the untuned setting, and the first ranges."""
    if not read:
        return {}, {}
    step, ratio = scales.steps[0], float(f"{scales.ratio:.2g}")
    sizes = {"gamma": (0.5, 0.33), "eta": (0.25, 0.67)} if read[1:] else {read[0]: (0.25, 0.5)}
    start, ranges = {OFFSET: 100.0, _RATIO: ratio}, {}
    least, most = sorted((step, scales.joint))
    for name, (share, decay) in sizes.items():
        start |= {f"schedule.{name}1": share * step, f"schedule.r_{name}": decay}
        ranges[f"schedule.{name}1"] = logarithmic(least / 100, most * 10)
        ranges[f"schedule.r_{name}"] = _DECAY
    ranges[OFFSET] = logarithmic(3, max(steps, 100))
    ranges[_RATIO] = logarithmic(min(ratio / 10, 1), max(ratio * 10, 1))
    return start, ranges


def _axis(key: str, spread: FloatDistribution) -> Axis:
    low, high = spread.low, spread.high
    if key == OFFSET and spread.log:  # beyond these it has no effect
        return Axis(low / 10, high * 10, _DECADES, log=True)
    if spread.log or key in (*STEPS, _RATIO):
        return Axis(low / _WIDENING, high * _WIDENING, _DECADES, log=True)
    is_ours = key in DECAYS and low < 0
    return Axis(low, _MOST_DECAY if is_ours else high, high - low, log=False)
