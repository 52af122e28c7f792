"""Walks a game's whole tree once, and keeps it as arrays. The game has OpenSpiel's methods."""

import hashlib
import random
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from saddlelab.core.errors import InputError, printable
from saddlelab.trees.treeplex import Treeplex

CHANCE, END = 2, 3  # who moves at a node, if no player does
_PROBES = 1000


class Decisions:
    """One player's, by their information states, in the order in which they are met."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[int, int, list[int]]] = {}  # first sequence, parent, actions
        self.size = 1

    def first_sequence(self, name: str, parent: int, actions: list[int]) -> int:
        first, *seen = self.known.setdefault(name, (self.size, parent, actions))
        if seen != [parent, actions]:
            raise InputError(
                "problem.game: needs perfect recall, but a player forgets what they knew or did "
                f"by the information state '{printable(name)[:80]}'"
            )
        self.size = max(self.size, first + len(actions))
        return first

    def treeplex(self) -> Treeplex:
        firsts, parents = ([own[at] for own in self.known.values()] for at in (0, 1))
        # Unsigned, which spares Numba a test for a negative index at each use.
        return Treeplex(np.array([*firsts, self.size], np.uint32), np.array(parents, np.uint32))


@dataclass(frozen=True)
class Tree:
    nodes: np.ndarray  # a row each: who moves, the first child, how many, and the first's sequence
    numbers: np.ndarray  # a column each: the chance of nature's move to it, and the loss there
    decisions: tuple[Decisions, Decisions]
    matrix: csr_array  # the first player's loss, for a sequence of each player

    def digest(self) -> str:
        """Equal for trees of one shape."""
        return hashlib.sha256(self.nodes.astype("<i8").tobytes()).hexdigest()[:16]

    def checksum(self) -> float:
        """Of its chances and payoffs. Unlike a digest, it can be compared up to rounding."""
        return float((self.numbers * (2 + np.cos(np.arange(len(self.nodes))))).sum())


def read_tree(game: Any, most_nodes: int) -> Tree:
    _check_size(game, most_nodes)
    decisions, total = (Decisions(), Decisions()), None
    nodes, chances, ends, payoffs = array("q"), array("d", [1.0]), array("q"), array("d")
    waiting = [(game.new_initial_state(), 0, (0, 0), 1.0)]
    while waiting:
        state, node, last, reach = waiting.pop()
        if state.is_terminal():
            first, second = state.returns()
            total = first + second if total is None else total
            if abs(first + second - total) > 1e-9 * (abs(first) + abs(second) + abs(total)):
                raise InputError("problem.game: must be zero-sum, and its payoffs are not")
            nodes.extend((node, END, 0, 0, 0))
            ends.extend((node, *last))
            payoffs.extend((-first, reach))
            continue
        child = len(chances)
        if state.is_chance_node():
            moves = [(action, chance, last) for action, chance in state.chance_outcomes() if chance]
            nodes.extend((node, CHANCE, child, len(moves), 0))
        else:
            mover, actions = state.current_player(), state.legal_actions()
            name = state.information_state_string()
            own = decisions[mover].first_sequence(name, last[mover], actions)
            moves = [
                (action, 1.0, (last[0], sequence) if mover else (sequence, last[1]))
                for sequence, action in enumerate(actions, own)
            ]
            nodes.extend((node, mover, child, len(moves), own))
        for number, (action, chance, after) in enumerate(moves, child):
            chances.append(chance)
            waiting.append((state.child(action), number, after, reach * chance))
        if len(chances) > most_nodes:
            raise _too_large("has", most_nodes)

    table, numbers = np.reshape(nodes, (-1, 5)), np.stack([chances, np.zeros(len(chances))])
    leaves, *sequences = np.reshape(ends, (-1, 3)).T
    losses, reaches = np.reshape(payoffs, (-1, 2)).T
    numbers[1, leaves] = losses
    matrix = csr_array((losses * reaches, sequences), (decisions[0].size, decisions[1].size))
    matrix.eliminate_zeros()
    return Tree(table[table[:, 0].argsort(), 1:].copy(), numbers, decisions, matrix)


def _check_size(game: Any, most_nodes: int) -> None:
    """Knuth's estimate, from random plays: each node stands for all those beside it."""
    coins, estimate = random.Random(0), 0.0
    for _ in range(_PROBES):
        state, width = game.new_initial_state(), 1 / _PROBES
        while not state.is_terminal():
            actions = state.legal_actions()
            state, width = state.child(coins.choice(actions)), width * len(actions)
            if (estimate := estimate + width) > 1.5 * most_nodes:
                raise _too_large("seems from random plays to have", most_nodes)


def _too_large(has: str, most_nodes: int) -> InputError:
    return InputError(
        f"problem.game: its tree is too large, since it {has} over {most_nodes:,} nodes. Choose a "
        "smaller game, or raise problem.max_nodes; a million nodes take about 10 s and 400 MB"
    )
