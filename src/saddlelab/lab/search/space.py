"""What a search varies, over which ranges, and from which start."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from saddlelab.core.errors import InputError
from saddlelab.lab.build import unfitted_keys
from saddlelab.lab.job import Job
from saddlelab.lab.search.options import Drawing
from saddlelab.lab.search.ranges import Interval, Range, meaning, parse
from saddlelab.lab.start import Spec
from saddlelab.lab.user_code import blaming_user_code
from saddlelab.optimizers.base import Optimizer
from saddlelab.tracking.records import flatten

_EDGE = 0.02  # of the range, on its own scale
_PROBES = 20  # of a user's function, which may draw some keys only now and then


@dataclass(frozen=True)
class Space:
    listed: dict[str, BaseDistribution]
    drawing: Drawing | None
    drawn: dict[str, BaseDistribution]  # what `drawing` was seen to ask for
    configured: dict[str, Any]

    @property
    def distributions(self) -> dict[str, BaseDistribution]:
        return self.listed | self.drawn

    def ask(self, study: optuna.Study) -> FrozenTrial:
        trial = study.ask(self.listed)
        if self.drawing:
            with blaming_user_code():
                self.drawing.function(trial)
        return study.get_trials(deepcopy=False)[-1]

    def nearest(self, key: str, spread: Any) -> Any:
        """To the configured value."""
        value = _configured(self.configured, key)
        if isinstance(spread, CategoricalDistribution):
            value = list(value) if isinstance(value, tuple) else value
            return next((c for c in spread.choices if meaning(c) == value), spread.choices[0])
        if not isinstance(value, int | float):
            value = (spread.low + spread.high) / 2
        if spread.step:
            value = spread.low + round((value - spread.low) / spread.step) * spread.step
        return type(spread.low)(min(max(value, spread.low), spread.high))

    def extremes(self) -> Iterator[dict[str, Any]]:
        """The start, with one key at a time moved to an end of its range or to another choice."""
        start = {key: self.nearest(key, spread) for key, spread in self.distributions.items()}
        yield from [start] * bool(self.drawn)  # its ranges may depend on each other
        for key, spread in self.listed.items():
            ends = getattr(spread, "choices", None) or (vars(spread)["low"], vars(spread)["high"])
            yield from (start | {key: value} for value in ends)


def default_ranges(
    base: Job, built: Spec, fixed: Collection[str], with_ratio: bool, by_class: bool = True
) -> dict[str, str]:
    """The config's and the class's, less the keys that are fixed, unread or not the schedule's."""
    optimizer = built.setting.optimizer
    unread = {"gamma", "eta"} - set(optimizer.stepsizes)
    useless = {key for size in unread for key in (f"schedule.{size}1", f"schedule.r_{size}")}
    section = base.config["optimizer"]
    ranges = flatten(section.get("search", optimizer.ranges) or {})
    if "factory" in section and ranges == Optimizer.ranges and by_class:  # those of custom.yaml
        ranges = dict(optimizer.ranges)
    if with_ratio and optimizer.stepsizes:
        span = built.problem.hints.ratio_span
        ranges.setdefault("schedule.ratio", f"tag(log, relative, interval({1 / span}, {span}))")
    if any(key.startswith("schedule.") for key in ranges) and unfitted_keys(base, built):
        # A trial that left it out would get the theorem's, and not the start's.
        offset = built.setting.schedule.offset
        ranges.setdefault("schedule.offset", f"interval(0, {3 * offset + 3})")
    ranges = {key: text for key, text in ranges.items() if key not in useless}
    lacking = flatten(base.resolved["schedule"], "schedule.").keys() - flatten(base.config).keys()
    return {k: v for k, v in (ranges | optimizer.search).items() if k not in {*fixed, *lacking}}


def make_space(
    given: Mapping[str, Any],
    defaults: Mapping[str, str],
    drawing: Drawing | None,
    base: Job,
    accepts: Callable[[dict[str, Any]], bool],
) -> Space:
    """`given` ranges take the place of all `defaults`, and `drawing` of those that it draws."""
    configured, drawn = flatten(base.resolved), _drawn_by(drawing) if drawing else {}
    for key in drawn.keys() & given.keys():
        raise InputError(f"{key}: has a range, and the search space's function draws it too")
    ranges = given or {key: text for key, text in defaults.items() if key not in drawn}
    splits = () if "problem.factory" in configured else ("problem.validation", "problem.test")
    for key in (*ranges, *drawn):
        if key in (*splits, "problem.seed") or key.startswith(
            ("run.", "tracking.", "constraints.")
        ):
            raise InputError(
                f"{key}: cannot be tuned. Every trial runs on the same problem, steps and seeds; "
                "run.seeds says how many seeds each one averages"
            )
    listed = {}
    for key, text in ranges.items():
        try:
            listed[key] = _distribution(key, text, _configured(configured, key), accepts)
        except ValueError as error:
            raise InputError(f"{key}={text}: {error}") from None
    return Space(listed, drawing, drawn, configured)


def on_edge(trial: FrozenTrial) -> list[str]:
    """The keys whose value lies at an end of its range, where a wider one might do better."""
    return [
        key
        for key, spread in trial.distributions.items()
        if isinstance(spread, FloatDistribution | IntDistribution)
        and not spread.single()
        and not _EDGE < _position(spread, trial.params[key]) < 1 - _EDGE
    ]


def _configured(flat: dict[str, Any], key: str) -> Any:
    return flat.get(key, flat.get(f"{key}.name"))


def _drawn_by(drawing: Drawing) -> dict[str, BaseDistribution]:
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    for _ in range(_PROBES):
        with blaming_user_code(), suppress(KeyError):  # it may look at the other keys' values
            drawing.function(study.ask())
    return {key: spread for trial in study.trials for key, spread in trial.distributions.items()}


def _distribution(
    key: str, given: Any, value: Any, accepts: Callable[[dict[str, Any]], bool]
) -> BaseDistribution:
    spread = parse(given) if isinstance(given, str) else given
    if not isinstance(spread, Range):
        raise ValueError("is not a range, such as interval(0, 1)")
    if not isinstance(spread, Interval):
        return spread
    low, high, log = spread.start, spread.end, "log" in spread.tags
    if "relative" in spread.tags:
        if not isinstance(value, int | float) or value <= 0:
            raise ValueError(f"a relative range needs a positive real value, not {value}")
        low, high = low * value, high * value
    # A whole default, as in `momentum: float = 0`, does not make a setting whole.
    if spread.whole or (type(value) is int and not accepts({key: (low + high) // 2 + 0.5})):
        return IntDistribution(math.ceil(low), math.floor(high), log=log)
    return FloatDistribution(low, high, log=log)


def _position(spread: FloatDistribution | IntDistribution, value: float) -> float:
    scale = math.log if spread.log else float
    return (scale(value) - scale(spread.low)) / (scale(spread.high) - scale(spread.low))
