"""Intervals from a normal estimate. Results use them too, so this imports no torch."""

import numpy as np

LEVEL = 0.95  # of the intervals that `tol` is about


def half_widths(offset: np.ndarray, error: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """Of intervals around a point that is `offset` from an estimate with this standard error."""
    from scipy.special import ndtr, ndtri

    offset, error = np.abs(offset), np.maximum(error, np.finfo(float).tiny ** 0.5)
    far, low, high = 2 * offset / error, ndtri(level), ndtri((1 + level) / 2)
    for _ in range(40):
        middle = (low + high) / 2
        short = ndtr(middle) - ndtr(-middle - far) < level
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return offset + high * error
