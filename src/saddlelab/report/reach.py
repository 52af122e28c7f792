"""What it took to reach an error: oracle calls and seconds, for one run or as a profile of many."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.engine.recording import Recording, is_loop
from saddlelab.report.series import Series

log = logging.getLogger(__name__)

Target = float | Mapping[str, float] | None  # by the problem's name, or None for `target_of`
CENTRES = ("mean", "median")
HEADERS = ("run", "problem", "metric", "target", "calls", "seconds", "seeds_reached", "stored")
_LEFT = 0.01  # of the way from the start to the best end


def centre_of(result: Recording, values: np.ndarray, centre: str, metric: str | None = None) -> Any:
    """Over the seeds. For a median, a seed that has diverged counts as the worst."""
    return np.mean(values, 0) if centre == "mean" else quantile(result, values, 0.5, metric)


def quantile(result: Recording, values: np.ndarray, share: float, metric: str | None = None) -> Any:
    worst = -1e300 if result.higher_is_better(metric) else 1e300
    found = np.quantile(np.where(np.isfinite(values), values, worst), share, axis=0)
    return np.where(np.abs(found) < 1e290, found, np.nan)


def target_of(results: Iterable[Recording], higher: bool) -> float | None:
    """99% of the way from the start to the best end among these runs."""
    sign, means = -1 if higher else 1, [result.mean().astype(float) for result in results]
    ends = [sign * mean[-1] for mean in means if math.isfinite(mean[-1])]
    if not ends or not math.isfinite(start := sign * means[0][0]):
        return None
    return float(f"{sign * (min(ends) + _LEFT * (start - min(ends))):.6g}")


def reached(
    result: Recording, curve: np.ndarray, target: float | None, higher: bool
) -> tuple[int | None, float | None]:
    """The calls and the seconds at the first record that is as good. A product counts as a call."""
    if target is None or not (good := curve >= target if higher else curve <= target).any():
        return None, None
    first = int(good.argmax())
    calls = result.calls[first] * (1 + result.jacobian_products / max(1, result.oracle_calls))
    return None if is_loop(result) else round(calls), float(result.seconds[first])


def targets_of(series: Sequence[Series], target: Target) -> list[float | None]:
    """One for each series."""
    problems: dict[str, list[Recording]] = {}
    for one in series:
        problems.setdefault(one.problem, []).append(one.result)
    if target is None:
        usual = {k: target_of(own, own[0].higher_is_better()) for k, own in problems.items()}
        return [usual[one.problem] for one in series]
    given = target if isinstance(target, Mapping) else dict.fromkeys(problems, target)
    for name, value in given.items():
        check_choice("target", name, problems)
        check_number("target", value)
    if missing := problems.keys() - given.keys():
        raise InputError(f"target: has none for {min(missing)}")
    return [given[one.problem] for one in series]


def reach_rows(series: Sequence[Series], target: Target, centre: str) -> list[list[Any]]:
    check_choice("centre", centre, CENTRES)
    rows = []
    for one, own in zip(series, targets_of(series, target), strict=True):
        result, higher = one.result, one.result.higher_is_better()
        costs = reached(result, centre_of(result, result.curve(), centre), own, higher)
        seeds = sum(reached(result, c, own, higher)[1] is not None for c in result.curve())
        stored = bool(result.notes.get("stored"))
        rows.append([one.label, one.problem, result.main_metric, own, *costs, seeds, stored])
    return rows


def warn_of_shared_time(series: Sequence[Series]) -> None:
    if shared := [one.label for one in series if one.result.batch_size > 1]:
        log.warning(
            "The time of %s includes the wait for the other settings of its batch. To time each "
            "alone, give batch_size=1, or run.batch_size=1 in a command.",
            shared[0] + f" and {len(shared) - 1} more" * bool(shared[1:]),
        )
