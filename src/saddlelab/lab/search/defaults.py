"""Where `tune` looks if it is given no ranges: around the configured stepsizes, and the probe's."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from saddlelab.game.operator import GameOperator
from saddlelab.lab.build import unfitted_keys
from saddlelab.lab.job import Job
from saddlelab.lab.search.probe import habits_of, scales_of
from saddlelab.lab.search.ranges import Interval, parse
from saddlelab.lab.search.space import declared_ranges, logarithmic, searchable, split_space
from saddlelab.lab.start import Spec

_UNEQUAL = 3  # players whose scales differ by more than this get a ratio
_CONSTANT = {"schedule.r_gamma": 0.0, "schedule.r_eta": 0.0}


class Defaults(NamedTuple):
    ranges: Mapping[str, Any] = {}
    openings: Sequence[Mapping[str, Any]] = ()  # changes to the start, to be tried right after it


def defaults_of(base: Job, built: Spec, fixed: Collection[str], as_released: bool) -> Defaults:
    """`as_released` gives the ranges of a study that an earlier release began."""
    problem, (optimizer, schedule) = built.problem, built.setting
    ranges, span = declared_ranges(base, optimizer, not as_released), problem.hints.ratio_span
    read, scales, has_ratio = optimizer.stepsizes, None, bool(optimizer.stepsizes)
    if read and not as_released:
        read, degree, has_ratio = habits_of(built, scales := scales_of(built))
        scales = scales.for_degree(degree)
    steps = {f"schedule.{name}1": getattr(schedule, f"{name}1") for name in read}
    is_game = isinstance(problem.operator, GameOperator) and not as_released
    if has_ratio and (problem.hints.unequal_players or is_game):
        ranges.setdefault("schedule.ratio", f"tag(log, relative, interval({1 / span}, {span}))")
    if any(key.startswith("schedule.") for key in ranges) and unfitted_keys(base, built):
        # A trial that left it out would get the theorem's, and not the start's.
        ranges.setdefault("schedule.offset", f"interval(0, {3 * schedule.offset + 3})")
    openings = [_CONSTANT | {k: share * v for k, v in steps.items()} for share in (1, 0.3, 0.1)]
    if has_ratio and scales and not 1 / _UNEQUAL < scales.ratio < _UNEQUAL:
        probed = dict.fromkeys(steps, scales.steps[0] / 4) | {"schedule.ratio": scales.ratio}
        ranges.setdefault("schedule.ratio", logarithmic(1 / span, span))
        for key in probed.keys() & ranges.keys():
            start = getattr(schedule, key.removeprefix("schedule."))
            ranges[key] = _stretched(ranges[key], start, probed[key], span)
        openings = [probed, probed | _CONSTANT, *openings]
    unread = {"gamma", "eta"} - set(read)
    useless = {key for size in unread for key in (f"schedule.{size}1", f"schedule.r_{size}")}
    ranges = {key: text for key, text in ranges.items() if key not in useless}
    ranges = searchable(ranges | split_space(optimizer.search)[0], base, fixed)
    return Defaults(ranges, openings if steps.keys() & ranges.keys() else ())


def _stretched(text: Any, start: float, value: float, span: float) -> Any:
    """A logarithmic range, to take in `span` either side of `value`."""
    given = parse(text) if isinstance(text, str) else text
    if not isinstance(given, Interval) or "log" not in given.tags:
        return text
    unit = start if "relative" in given.tags else 1
    return logarithmic(min(unit * given.start, value / span), max(unit * given.end, value * span))
