"""Passes over one player's decisions. They are plain loops, which Numba compiles.

A vector has an entry for each of the player's sequences of actions, the empty one first. Decision
`d` follows the sequence `parents[d]`, and its actions end the sequences from `firsts[d]` up to
`firsts[d + 1]`. Decisions come after those that lead to them. Each pass takes a vector a row.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, cache=True, error_model="numpy")
    except RuntimeError:  # there is no folder that could hold the cache
        return numba.njit(function, error_model="numpy")


@compiled
def play(firsts: ndarray, parents: ndarray, weights: ndarray, whole: bool) -> ndarray:
    """Each action's chance; or if `whole`, its product with those of the actions before it."""
    out = np.empty_like(weights)
    for row in range(len(out)):
        w, x = weights[row], out[row]
        x[0] = 1.0
        for d in range(len(parents)):
            first, end, total = firsts[d], firsts[d + 1], 0.0
            reach = x[parents[d]] if whole else 1.0
            if end - first == 1:  # a forced move, as half of them are in some games
                x[first] = reach
                continue
            for s in range(first, end):
                total += w[s]
            for s in range(first, end):
                x[s] = reach * (w[s] / total) if total != 0 else reach / (end - first)
    return out


@compiled
def regrets(firsts: ndarray, parents: ndarray, weights: ndarray, losses: ndarray) -> ndarray:
    out = losses.copy()
    for row in range(len(out)):
        w, ahead = weights[row], out[row]
        for d in range(len(parents) - 1, -1, -1):
            first, end, total, mean = firsts[d], firsts[d + 1], 0.0, 0.0
            if end - first == 1:
                ahead[parents[d]], ahead[first] = ahead[parents[d]] + ahead[first], 0.0
                continue
            for s in range(first, end):
                total += w[s]
            for s in range(first, end):
                mean += ahead[s] * (w[s] / total if total != 0 else 1 / (end - first))
            for s in range(first, end):
                ahead[s] = mean - ahead[s]
            ahead[parents[d]] += mean
        ahead[0] = 0.0
    return out


@compiled
def best_actions(firsts: ndarray, parents: ndarray, losses: ndarray) -> ndarray:
    """Weights of 1 and 0."""
    out = np.zeros_like(losses)
    for row in range(len(out)):
        ahead = losses[row].copy()
        for d in range(len(parents) - 1, -1, -1):
            best = firsts[d]
            for s in range(best, firsts[d + 1]):
                best = s if ahead[s] < ahead[best] else best
            out[row, best] = 1.0
            ahead[parents[d]] += ahead[best]
    return out


@compiled
def soft_actions(firsts: ndarray, parents: ndarray, logits: ndarray) -> ndarray:
    """Weights by softmax, where an action's logit gains the log-sum-exp of each later decision."""
    out = logits.copy()
    for row in range(len(out)):
        w = out[row]
        for d in range(len(parents) - 1, -1, -1):
            top, total = -np.inf, 0.0
            for s in range(firsts[d], firsts[d + 1]):
                top = max(top, w[s])
            for s in range(firsts[d], firsts[d + 1]):
                w[s] = np.exp(w[s] - top)
                total += w[s]
            w[parents[d]] += top + np.log(total)
    return out


@compiled
def is_feasible(firsts: ndarray, parents: ndarray, x: ndarray, rounding: float) -> bool:
    for d in range(len(parents)):
        total = 0.0
        for s in range(firsts[d], firsts[d + 1]):
            total += x[s] if x[s] >= 0 else np.inf
        if not abs(total - x[parents[d]]) <= rounding:
            return False
    return x[0] == 1
