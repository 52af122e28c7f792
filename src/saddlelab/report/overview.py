"""The report's table: one row for each run."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from saddlelab.engine.recording import Recording, is_loop
from saddlelab.report.series import Series
from saddlelab.report.tables import Cell, Rows, save_tables

HEADERS = (
    "run",
    "problem",
    "status",
    "metric",
    "final mean",
    "std",
    "slope",
    "95% low",
    "95% high",
    "oracle calls",
)


def row(series: Series) -> list[Cell]:
    result = series.result
    numbers = (result.mean()[-1], spread(result), result.slope(), *result.slope_interval())
    words = (series.label, series.problem, status(result), result.main_metric)
    return [*words, *map(float, numbers), None if is_loop(result) else result.oracle_calls]


def settings_of(result: Recording) -> dict[str, Any]:
    """By config key."""
    return {
        f"{section}.{key}": value
        for section in ("schedule", "optimizer", "problem", "constraints", "run")
        for key, value in (result.config.get(section) or {}).items()
        if key not in ("name", "factory")
    }


def with_settings(series: Sequence[Series]) -> tuple[Sequence[str], Rows]:
    """Also a column for each setting of the methods, and for any other that differs."""
    settings = [settings_of(one.result) for one in series]
    keys = [
        key
        for key in dict.fromkeys(key for own in settings for key in own)
        if key.startswith(("schedule.", "optimizer."))
        or len({repr(own[key]) for own in settings if key in own}) > 1
    ]
    pairs = zip(series, settings, strict=True)
    return [*HEADERS, *keys], [[*row(one), *map(own.get, keys)] for one, own in pairs]


def save_overview(stem: Path, series: Sequence[Series]) -> list[Path]:
    """The CSV alone has room for the settings."""
    short = save_tables(stem, HEADERS, [*map(row, series)], suffixes=["md", "tex"])
    return save_tables(stem, *with_settings(series), suffixes=["csv"]) + short


def spread(result: Recording) -> float:
    """One seed has none."""
    return float(result.std()[-1]) if len(result.seeds) > 1 else math.nan


def status(result: Recording) -> str:
    lost, seeds = len(result.diverged_seeds), len(result.seeds)
    if 0 < lost < seeds:
        return f"diverged: {lost} of {seeds} seeds"
    return "diverged" if lost else result.status
