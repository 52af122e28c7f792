"""A job's config and result, as MLflow's flat params and metrics."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from saddlelab.engine.recording import Recording, is_loop

# An MLflow server stores a point in about 0.15 ms, so only the main curve is logged in full.
_THINNING = 5
_MOST_POINTS = 250  # of a curve; the result files have them all
_MAX_PARAM_LENGTH = 500

Point = tuple[str, float, int]  # name, value, step


class Record(NamedTuple):
    """What is logged to a run, files aside."""

    points: list[Point]
    params: dict[str, str]
    tags: dict[str, str]


def record_of(result: Recording) -> Record:
    notes = {f"saddlelab.{k}": text for k, text in result.notes.items() if isinstance(text, str)}
    tags = notes | {"saddlelab.status": result.status, "saddlelab.metric": result.main_metric}
    points = curve_points(result, len(result.steps))
    own = {name for name, *_ in points}  # a user's metric may be called final_loss
    points += _finite(point for point in _final_points(result) if point[0] not in own)
    return Record(points, params(result.config), tags)


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def params(config: dict[str, Any]) -> dict[str, str]:
    """`optimizer.name` is logged as `optimizer`, the way that it is typed."""
    sets = config.get("constraints") or {}
    hidden = ("tracking.", *(f"constraints.{p}_" for p in ("min", "max") if not sets.get(p)))
    texts = {
        legal(key.removesuffix(".name")): value if isinstance(value, str) else json.dumps(value)
        for key, value in flatten(config).items()
        if value is not None and not key.startswith(hidden)
    }
    return {
        key: text if len(text) <= _MAX_PARAM_LENGTH else f"{text[:_MAX_PARAM_LENGTH]}…"
        for key, text in texts.items()
    }


def curve_points(result: Recording, planned: int) -> list[Point]:
    """While a run goes on, those of the points that it will have after `planned` records."""
    curves: dict[str, tuple[np.ndarray, int]] = {
        name: (np.array(result.notes[name], dtype=float), _THINNING)
        for name in ("bound", "floor")
        if name in result.notes
    }
    for prefix, name, metric, output in _names(result):
        main = not prefix and metric == result.main_metric
        curves[prefix + name] = (
            result.mean(metric, output),
            1 if main or is_loop(result) else _THINNING,
        )
        curves.setdefault(f"{prefix}{name}_std", (result.std(metric, output), _THINNING))
        if main and result.suits_log_axis():
            with np.errstate(divide="ignore", invalid="ignore"):
                curves.setdefault(f"log10_{name}", (np.log10(result.mean()), _THINNING))
    sparser = math.ceil(planned / _MOST_POINTS)
    return _finite(
        (name, float(values[index]), int(result.steps[index]))
        for name, (values, stride) in curves.items()
        for index in sorted({*range(0, planned, stride * sparser), planned - 1})
        if index < len(values)
    )


def _names(result: Recording) -> Iterator[tuple[str, str, str, str]]:
    for output, metrics in result.curves.items():
        # The main output has no prefix, so that all methods land in one chart.
        prefix = "" if output == result.main_output else f"{legal(output)}/"
        taken = {metric for metric in metrics if legal(metric) == metric}
        for metric in metrics:
            name = legal(metric)
            while name != metric and name in taken:  # as acc@1 would be, beside acc_1
                name += "_"
            taken.add(name)
            yield prefix, name, metric, output


def _final_points(result: Recording) -> Iterator[Point]:
    """MLflow draws a value at step 0 as a bar for each run."""
    for prefix, name, metric, output in _names(result):
        yield f"{prefix}final_{name}", float(result.mean(metric, output)[-1]), 0
    yield "slope", result.slope(), 0
    for name, end in zip(("slope_low", "slope_high"), result.slope_interval(), strict=True):
        yield name, end, 0
    yield "oracle_calls", math.nan if is_loop(result) else result.oracle_calls, 0
    yield "diverged_seeds", len(result.diverged_seeds), 0
    if result.converged is not None:
        yield "converged", float(result.converged), 0
    yield "engine_seconds", result.engine_seconds, 0


def _finite(points: Iterable[Point]) -> list[Point]:
    """MLflow would read any other value as 1.8e308."""
    return [point for point in points if math.isfinite(point[1])]


def legal(name: str) -> str:
    return re.sub(r"[^\w\-. ]", "_", name)[:200]
