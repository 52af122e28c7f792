"""What a search varies, over which ranges, and from which start."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job
from saddlelab.lab.search.options import Drawing
from saddlelab.lab.search.ranges import Interval, Range, meaning, parse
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
    openings: Sequence[Mapping[str, Any]] = ()  # changes to the start, to be tried right after it

    @property
    def distributions(self) -> dict[str, BaseDistribution]:
        return self.listed | self.drawn

    def start(self, key: str) -> Any:
        return _configured(self.configured, key)

    def ask(self, study: optuna.Study) -> FrozenTrial:
        trial = study.ask(self.listed)
        if self.drawing:
            with blaming_user_code():
                self.drawing.function(trial)
        return study.get_trials(deepcopy=False)[-1]

    def nearest(self, key: str, spread: Any, changes: Mapping[str, Any] = {}) -> Any:
        """To the configured value."""
        value = changes.get(key, self.start(key))
        if isinstance(spread, CategoricalDistribution):
            value = list(value) if isinstance(value, tuple) else value
            return min(spread.choices, key=lambda choice: _distance(meaning(choice), value))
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


def declared_ranges(base: Job, optimizer: Optimizer, by_class: bool = True) -> dict[str, Any]:
    """The config's, or else the class's."""
    section = base.config["optimizer"]
    ranges = flatten(section.get("search", optimizer.ranges) or {})
    of_custom = "factory" in section and ranges == Optimizer.ranges
    return dict(optimizer.ranges) if of_custom and by_class else ranges


def searchable(ranges: Mapping[str, Any], base: Job, fixed: Collection[str]) -> dict[str, Any]:
    """Less the keys that are fixed, or that this kind of schedule does not have."""
    lacking = flatten(base.resolved["schedule"], "schedule.").keys() - flatten(base.config).keys()
    return {key: text for key, text in ranges.items() if key not in {*fixed, *lacking}}


def logarithmic(low: float, high: float) -> str:
    return f"tag(log, interval({low:.3g}, {high:.3g}))"


def split_space(space: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys that have a range, and those that are fixed."""
    ranges, fixed = {}, {}
    for key, given in space.items():
        if isinstance(given, tuple):
            raise InputError(f"{key}: give a list of choices, or text such as 'interval{given}'")
        try:
            if isinstance(given, list | range | np.ndarray):
                given = CategoricalDistribution([*map(_as_choice, given)])
            value = parse(given) if isinstance(given, str) else given
        except ValueError as error:
            raise InputError(f"{key}={given}: {error}") from None
        if isinstance(value, Range):
            ranges[key] = given
        else:
            fixed[key] = value
    return ranges, fixed


def _as_choice(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    whole = isinstance(value, list | tuple | None)
    return json.dumps(value, separators=(",", ":")) if whole else value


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


def _distance(choice: Any, value: Any) -> float:
    if not (isinstance(choice, int | float) and isinstance(value, int | float)):
        return 0 if choice == value else math.inf
    return abs(math.log(choice / value) if min(choice, value) > 0 else 1e3 * (choice - value))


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
