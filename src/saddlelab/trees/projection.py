"""The Euclidean projection onto a player's strategies, exactly, in one pass up and one down.

Send a probability t into a part of the tree, and let it spread so as to stay nearest to the given
point. The marginal cost of that, its price, is a rising piecewise linear function of t (Gilpin et
al., 2012). Prices add up over the decisions that follow one action. Probabilities add up over the
actions of one decision, at a common price. So the pass up inverts functions and adds them in turn.

A function is a run of kinks: rows of a place, and of the change in its slope there.
"""

import numpy as np
from numpy import ndarray

from saddlelab.trees.passes import compiled, is_feasible


@compiled
def _invert(kinks: ndarray, first: int, end: int, height: float, most: float) -> int:
    """In place, for a function that starts at `height`, up to `most`. Returns the new end."""
    gap = 1
    while 3 * gap + 1 < end - first:
        gap = 3 * gap + 1
    while gap:  # Shell's sort, since most runs are too short to repay a call of NumPy's
        for k in range(first + gap, end):
            place, change, to = kinks[k, 0], kinks[k, 1], k
            while to - gap >= first and kinks[to - gap, 0] > place:
                kinks[to, 0], kinks[to, 1] = kinks[to - gap, 0], kinks[to - gap, 1]
                to -= gap
            kinks[to, 0], kinks[to, 1] = place, change
        gap //= 3
    place, slope, inverse, top = kinks[first, 0], 0.0, 0.0, first
    for k in range(first, end):
        height += slope * (kinks[k, 0] - place)
        if height > most:
            break
        place, slope = kinks[k, 0], slope + kinks[k, 1]
        if k + 1 == end or kinks[k + 1, 0] > place:  # kinks at one place become one
            kinks[top, 0], kinks[top, 1], inverse = height, 1 / slope - inverse, 1 / slope
            top += 1
    return top


@compiled
def _append(kinks: ndarray, first: int, end: int, top: int) -> int:
    for k in range(first, end):
        kinks[top + k - first, 0], kinks[top + k - first, 1] = kinks[k, 0], kinks[k, 1]
    return top + end - first


@compiled
def _rise(kinks: ndarray, first: int, end: int, at: float) -> float:
    total = 0.0
    for k in range(first, end):
        total += kinks[k, 1] * max(at - kinks[k, 0], 0.0)
    return total


@compiled
def project(
    firsts: ndarray, parents: ndarray, points: ndarray, room: int, rounding: float
) -> ndarray:
    """`room` is the most kinks that there can be. A feasible point keeps even its least entries."""
    out, size, count = points.copy(), points.shape[1], len(parents)
    kinks, least = np.empty((room, 2)), np.empty(count)
    flows, prices = np.empty((size, 2), np.int64), np.empty((count, 2), np.int64)  # their runs
    child, sibling = np.full(size, -1), np.full(count, -1)
    for d in range(count):
        sibling[d], child[parents[d]] = child[parents[d]], d

    for row in range(len(out)):
        x, top = out[row], 0
        if is_feasible(firsts, parents, x, rounding):
            continue
        if not np.isfinite(x.sum()):
            x[:] = np.nan
            continue
        for d in range(count - 1, -1, -1):
            least[d] = np.inf
            for s in range(firsts[d], firsts[d + 1]):
                first, price, later = top, -x[s], child[s]
                kinks[top, 0], kinks[top, 1] = 0.0, 1.0
                top += 1
                while later >= 0:
                    top = _append(kinks, prices[later, 0], prices[later, 1], top)
                    price, later = price + least[later], sibling[later]
                flows[s, 0], flows[s, 1], x[s] = first, top, price
                least[d] = min(least[d], price)
            prices[d, 0] = top
            # Prices count from the decision's least, so that a large common part rounds nothing.
            for s in range(firsts[d], firsts[d + 1]):
                flows[s, 1] = _invert(kinks, flows[s, 0], flows[s, 1], x[s] - least[d], np.inf)
                top = _append(kinks, flows[s, 0], flows[s, 1], top)
            top = prices[d, 1] = _invert(kinks, prices[d, 0], top, 0.0, 1.0)
        x[0] = 1.0
        for d in range(count):
            price = _rise(kinks, prices[d, 0], prices[d, 1], x[parents[d]])
            for s in range(firsts[d], firsts[d + 1]):
                x[s] = _rise(kinks, flows[s, 0], flows[s, 1], price) if price else 0.0
    return out
