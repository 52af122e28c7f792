"""When a model's training stops, and which of its iterates is kept."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor

from saddlelab.core.errors import InputError

_FIRST_ROUNDS, _ROUNDS_TO_GIVE_UP = 8, 128


class Iterate(NamedTuple):
    """At the end of a round."""

    scores: Tensor  # of the training rows
    multipliers: Tensor
    decay: float
    model: Any


class Standing(NamedTuple):
    """The lower the better, in this order."""

    excess: tuple[float, ...]  # over bounds, the most important first
    objective: float


def settle(
    iterates: Iterable[Iterate], judge: Callable[[Iterate], Standing], tol: float, cap: int
) -> tuple[Iterate, int, bool]:
    """The best of the last two stretches, the rounds taken, and whether it has settled to `tol`.

    Each stretch doubles the rounds. A rate jumps as a score crosses 0, so under a bound the
    iterates never come to rest, and the last may miss what others meet.
    """
    best: list[tuple[Standing, Iterate]] = []  # of the stretch before, and of this one
    ends = {_FIRST_ROUNDS * 2**power for power in range(cap.bit_length())}
    for rounds, iterate in enumerate(iterates, 1):
        if not iterate.scores.isfinite().all():
            raise InputError("The training diverged. Scale the features, or lower learning_rate")
        standing = judge(iterate)
        if rounds - 1 in (0, *ends):
            best = [*best[-1:], (standing, iterate)]
        elif standing < best[-1][0]:
            best[-1] = standing, iterate
        gain = _gain(best, rounds) if rounds in ends else math.inf
        if rounds == cap or abs(gain) < tol:
            break
    return min(best, key=lambda pair: pair[0])[1], rounds, gain < tol


def _gain(best: list[tuple[Standing, Iterate]], rounds: int) -> float:
    """What the last stretch took off the objective. Infinite while it may yet meet a bound."""
    if len(best) < 2:
        return math.inf
    (before, _), (now, _) = best
    is_stuck = rounds >= _ROUNDS_TO_GIVE_UP and before.excess <= now.excess and any(before.excess)
    return math.inf if any(now.excess) and not is_stuck else before.objective - now.objective
