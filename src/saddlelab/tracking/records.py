"""A job's config and result, as MLflow's flat params and metrics."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saddlelab.engine.result import Result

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


class Ending(NamedTuple):
    """All that is left to do for a job's run."""

    run_id: str
    record: Record
    files: list[Path]
    status: str


def record_of(result: Result) -> Record:
    notes = {f"saddlelab.{k}": text for k, text in result.notes.items() if isinstance(text, str)}
    tags = notes | {"saddlelab.status": result.status, "saddlelab.metric": result.main_metric}
    # MLflow would read a value that is not finite as 1.8e308.
    points = [point for point in _points(result) if math.isfinite(point[1])]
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
        _legal(key.removesuffix(".name")): value if isinstance(value, str) else json.dumps(value)
        for key, value in flatten(config).items()
        if value is not None and not key.startswith(hidden)
    }
    return {
        key: text if len(text) <= _MAX_PARAM_LENGTH else f"{text[:_MAX_PARAM_LENGTH]}…"
        for key, text in texts.items()
    }


def _points(result: Result) -> Iterator[Point]:
    def curve(name: str, values: np.ndarray, stride: int) -> Iterator[Point]:
        stride *= math.ceil(len(values) / _MOST_POINTS)
        for index in sorted({*range(0, len(values), stride), len(values) - 1}):
            yield name, float(values[index]), int(result.steps[index])

    for output, metrics in result.curves.items():
        # The main output has no prefix, so that all methods land in one chart.
        prefix = "" if output == result.main_output else f"{_legal(output)}/"
        for metric in metrics:
            main = not prefix and metric == result.main_metric
            name = _legal(metric)
            mean, std = result.mean(metric, output), result.std(metric, output)
            yield from curve(f"{prefix}{name}", mean, 1 if main else _THINNING)
            yield from curve(f"{prefix}{name}_std", std, 1 if main else _THINNING)
            yield f"{prefix}final_{name}", float(mean[-1]), 0
            if main and result.suits_log_axis():
                with np.errstate(divide="ignore", invalid="ignore"):
                    yield from curve(f"log10_{name}", np.log10(mean), _THINNING)
    for name in ("bound", "floor"):
        if name in result.notes:
            yield from curve(name, np.array(result.notes[name], dtype=float), _THINNING)
    # MLflow draws a value at step 0 as a bar for each run.
    yield "slope", result.slope(), 0
    for name, end in zip(("slope_low", "slope_high"), result.slope_interval(), strict=True):
        yield name, end, 0
    yield "oracle_calls", result.oracle_calls, 0
    yield "diverged_seeds", len(result.diverged_seeds), 0
    yield "engine_seconds", result.engine_seconds, 0


def _legal(name: str) -> str:
    return re.sub(r"[^\w\-. ]", "_", name)[:200]
