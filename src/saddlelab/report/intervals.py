"""Intervals of a solution's coordinates, or of a function of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.core.normal import half_widths

_MOST_BEND = 0.25  # over one standard error, as a share of it


def interval(
    point: np.ndarray,
    centre: np.ndarray,
    covariance: np.ndarray,
    level: float,
    function: Callable[[np.ndarray], Any] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Around `point`, from an estimate at `centre`. A function's is by the delta method."""
    point, errors = point.astype(float), np.sqrt(covariance.diagonal())
    if function:
        point, (centre, errors) = _value(function, point), _linearised(function, centre, covariance)
    widths = half_widths(centre - point, errors, level)
    return point - widths, point + widths


def _value(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    return np.array(function(x.copy()), dtype=float)


def _linearised(
    function: Callable[[np.ndarray], Any], centre: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its value and its standard error, from a step of one along each principal axis."""
    scales = np.sqrt(covariance.diagonal()) + np.finfo(float).tiny ** 0.5
    values, axes = np.linalg.eigh(covariance / scales / scales[:, None])
    steps, here = (axes * np.sqrt(values.clip(0))).T * scales, _value(function, centre)
    if not np.isfinite(here).all():
        raise InputError("function: is not finite at the solution")
    with np.errstate(all="ignore"):
        ahead, behind = (
            np.array([_value(function, centre + sign * step) for step in steps]) for sign in (1, -1)
        )
        errors = np.sqrt(np.square((ahead - behind) / 2).sum(0))
        bends = (ahead + behind) / 2 - here
        bend = np.maximum(np.abs(bends.sum(0)), np.sqrt(np.square(bends).sum(0)))
    rounding = 4 * len(centre) * np.finfo(float).eps * np.abs(here)
    if not (bend <= _MOST_BEND * errors + rounding).all():
        raise InputError(
            "interval: there is none for this function, since it is far from linear within the "
            "solution's error bars"
        )
    return here, errors
