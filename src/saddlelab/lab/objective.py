"""The one number by which a result is tuned and ranked."""

import math

import numpy as np

from saddlelab.engine.recording import Recording, is_loop

# A mean over the last fifth of the oracle calls cannot be won by one lucky point.
_TAIL = 0.8
_LOWEST = -300


def tail(result: Recording) -> np.ndarray:
    if is_loop(result):  # which may log its metric just once, for the model that it ends with
        return result.steps == result.steps[-1]
    return result.calls >= _TAIL * result.calls[-1]


def tail_errors(result: Recording) -> np.ndarray:
    """Each seed's main metric, averaged over the end of its run; NaN if the seed diverged."""
    return result.curve()[:, tail(result)].mean(1)


def level(result: Recording) -> float:
    """The mean of `tail_errors`, in the metric's own units."""
    return float(tail_errors(result).mean())


def badness(result: Recording) -> float:
    """Lower is better, whichever way the metric goes; infinite if any seed diverged."""
    signed = -level(result) if result.higher_is_better() else level(result)
    return signed if math.isfinite(signed) else math.inf


def objective(result: Recording, *, log: bool = True) -> float:
    """`level`, on a study's scale; infinite if any seed diverged."""
    value = level(result)
    if not math.isfinite(value):
        return math.inf
    return on_log_scale(value) if log else value


def on_log_scale(value: float) -> float:
    """log10, carried on below zero in the same order: a metric may turn negative late."""
    return math.log10(max(value, 10.0**_LOWEST)) if value >= 0 else _LOWEST - math.log10(1 - value)


def from_log_scale(value: float) -> float:
    return 10**value if value >= _LOWEST else 1 - 10 ** (_LOWEST - value)
