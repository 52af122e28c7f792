"""The report's table: one row for each run."""

import math

from saddlelab.engine.recording import Recording, is_loop
from saddlelab.report.series import Series
from saddlelab.report.tables import Cell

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


def spread(result: Recording) -> float:
    """One seed has none."""
    return float(result.std()[-1]) if len(result.seeds) > 1 else math.nan


def status(result: Recording) -> str:
    lost, seeds = len(result.diverged_seeds), len(result.seeds)
    if 0 < lost < seeds:
        return f"diverged: {lost} of {seeds} seeds"
    return "diverged" if lost else result.status
