"""Kuhn poker in normal form, from its rules.

Each player antes 1 and gets one of three cards. The first checks or bets 1. After a check the
second may check or bet; a player who faces a bet folds or calls. The higher card wins a showdown.
"""

from itertools import permutations, product

import numpy as np

_FIRST_PLANS = ("bet", "check, then call", "check, then fold")
_SECOND_PLANS = tuple(product(("call", "fold"), ("bet", "check")))  # after a bet; after a check


def kuhn_payoffs() -> np.ndarray:
    """The first player's mean loss, for 27 × 64 pure strategies: a plan for each card."""
    deals = list(permutations(range(3), 2))
    return np.array(
        [
            [
                -np.mean([_winnings(first[a], second[b], 1 if a > b else -1) for a, b in deals])
                for second in product(_SECOND_PLANS, repeat=3)
            ]
            for first in product(_FIRST_PLANS, repeat=3)
        ]
    )


def _winnings(first: str, second: tuple[str, str], showdown: int) -> int:
    after_bet, after_check = second
    if first == "bet":
        return 2 * showdown if after_bet == "call" else 1
    if after_check == "check":
        return showdown
    return 2 * showdown if first.endswith("call") else -1
