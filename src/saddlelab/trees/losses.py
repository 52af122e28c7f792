"""What each of a player's sequences loses against the other's plan: exactly, or in sampled play."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from saddlelab.trees.passes import compiled
from saddlelab.trees.tree import CHANCE, END, Tree
from saddlelab.trees.treeplex import as_rows, as_tensor

_WORD = 2**24  # float32 holds each number under it
_EXPLORATION = 0.6  # of outcome sampling, as in OpenSpiel


class Plays:
    """A sample is a seed, as two words. With no `sampling` it is empty."""

    generators = 1

    def __init__(self, tree: Tree, sampling: str | None, batch: int) -> None:
        self.width, self._split = 2 * bool(sampling), tree.matrix.shape[0]
        self._tree = tree.nodes, tree.numbers
        self.batch, self._explore = batch, _EXPLORATION * (sampling == "outcome")
        self._matrices = [_compact(own) for own in (tree.matrix, -tree.matrix.T.tocsr())]

    def in_batches_of(self, batch: int) -> "Plays":
        other = copy.copy(self)
        other.batch = batch
        return other

    def fill(self, generators: Sequence[np.random.Generator], out: ndarray) -> None:
        out[:] = np.floor(generators[0].random(out.shape) * _WORD)

    def losses(self, x: Tensor, sample: Tensor | None, player: int) -> Tensor:
        if sample is None or not self.width:
            first = 0 if player else self._split
            return as_tensor(_exact(*self._matrices[player], as_rows(x), first), x)
        if x.shape[:-1] != sample.shape[:-1]:
            x = torch.broadcast_tensors(x, sample[..., :1])[0]
            sample = sample.expand(*x.shape[:-1], -1)
        seeds = as_rows(sample) @ [_WORD, 1.0]
        how = self._split, player, seeds, self.batch, self._explore
        return as_tensor(_sampled(*self._tree, as_rows(x), *how), x)


def _compact(matrix: Any) -> tuple[ndarray, ...]:
    """Reading it is what takes the time, and a game has few distinct payoffs."""
    values, codes = np.unique(matrix.data, return_inverse=True)
    index = np.uint16 if max(len(values), matrix.shape[1]) <= 2**16 else np.uint32
    return (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(index),
        codes.astype(index),
        values,
    )


@compiled
def _exact(
    pointers: ndarray, columns: ndarray, codes: ndarray, values: ndarray, x: ndarray, first: int
) -> ndarray:
    """A product with a CSR matrix. A library's would round a batch otherwise than one plan.

    Regret matching jumps where a regret crosses 0, so it would turn that into another path.
    """
    out = np.empty((len(x), len(pointers) - 1))
    for row in range(len(x)):
        plan, k = x[row, first:], np.uint64(0)
        for own in range(len(pointers) - 1):
            total, end = 0.0, np.uint64(pointers[own + 1])
            while k < end:
                total += values[codes[k]] * plan[columns[k]]
                k += np.uint64(1)
            out[row, own] = total
    return out


@compiled
def _mixed(key: np.uint64, number: int) -> np.uint64:
    """SplitMix64. Each node has its own number, so one sample serves any strategies."""
    z = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _pick(weights: ndarray, explore: float, bits: np.uint64) -> tuple[int, float]:
    """An action in proportion to |weights|, or uniformly with the chance `explore`; and its own."""
    total, left, count = 0.0, (bits >> np.uint64(11)) * 2.0**-53, len(weights)
    for weight in weights:
        total += abs(weight)
    picked, its_chance = 0, np.nan
    for action in range(count):
        usual = abs(weights[action]) / total if total else 1 / count
        chance = explore / count + (1 - explore) * usual
        if chance > 0:
            picked, its_chance, left = action, chance, left - chance
            if left < 0:
                break
    return picked, its_chance


@compiled
def _sampled(
    nodes: ndarray,
    numbers: ndarray,
    x: ndarray,
    split: int,
    player: int,
    seeds: ndarray,
    plays: int,
    explore: float,
) -> ndarray:
    """Chance and the other player are sampled. With no `explore`, every own action is followed.

    A payoff is divided by the chance of the players' draws, so even an infeasible plan has no bias.
    """
    own_plans, other_plans = (
        (x[:, split:], x[:, :split]) if player else (x[:, :split], x[:, split:])
    )
    out = np.zeros(own_plans.shape)
    for row in range(len(out)):
        own_plan, other_plan = own_plans[row], other_plans[row]
        for play in range(plays):
            key = _mixed(np.uint64(seeds[row]), 2 * play + player)
            waiting = [(0, 0, 0, float(plays) if player == 0 else -float(plays))]
            while waiting:
                node, own, other, odds = waiting.pop()
                mover, child, count = nodes[node, 0], nodes[node, 1], nodes[node, 2]
                first, bits = nodes[node, 3], _mixed(key, node)
                if mover == END:
                    out[row, own] += numbers[1, node] * other_plan[other] / odds
                elif mover == CHANCE:
                    action, _ = _pick(numbers[0, child : child + count], 0.0, bits)
                    waiting.append((child + action, own, other, odds))
                elif mover != player:
                    action, chance = _pick(other_plan[first : first + count], 0.0, bits)
                    waiting.append((child + action, own, first + action, odds * chance))
                elif explore:
                    action, chance = _pick(own_plan[first : first + count], explore, bits)
                    waiting.append((child + action, first + action, other, odds * chance))
                else:
                    for action in range(count):
                        waiting.append((child + action, first + action, other, odds))
    return out
