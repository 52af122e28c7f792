"""A linear model or a small network, as a function of one flat vector of weights.

Its gradient is written out, in operations that compile.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from saddlelab.core import linear

_SCORES_AT_ONCE = 2**21  # however many points and rows there are


@dataclass(frozen=True)
class Scorer:
    """The last of the `inputs` is a constant 1. With `hidden` units it has one layer of tanh."""

    inputs: int
    hidden: int

    def start(self, random: np.random.Generator) -> np.ndarray:
        if not self.hidden:
            return np.zeros(self.inputs)
        first = random.standard_normal(self.inputs * self.hidden) / self.inputs**0.5
        return np.concatenate([first, random.standard_normal(self.hidden) / self.hidden, [0]])

    def by_weight(self, of_inputs: np.ndarray, of_units: float) -> np.ndarray:
        """A value for each weight, given one for each thing that a weight multiplies."""
        if not self.hidden:
            return of_inputs
        parts = [of_inputs.repeat(self.hidden), np.full(self.hidden, of_units), of_inputs[-1:]]
        return np.concatenate(parts)

    def rebased(self, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The weights that give on `rows` what these give on `rows @ basis`."""
        count = self.inputs * max(self.hidden, 1)
        first = basis @ weights[:count].reshape(self.inputs, -1)
        return np.concatenate([first.ravel(), weights[count:]])

    def __call__(self, weights: Tensor, rows: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Each row's score, and the map from a function's slopes in them to its gradient."""
        if isinstance(rows, linear.LinearMap):
            return linear.times(weights, rows.T), lambda slopes: linear.times(slopes, rows)
        if not self.hidden:
            return times(weights, rows.mT), lambda slopes: times(slopes, rows)
        count = self.inputs * self.hidden
        first = weights[..., :count].reshape(*weights.shape[:-1], self.inputs, self.hidden)
        second, units = weights[..., count:-1], (rows @ first).tanh()

        def gradient(slopes: Tensor) -> Tensor:
            inner = slopes[..., None] * (1 - units * units) * second[..., None, :]
            parts = [(rows.mT @ inner).flatten(-2), times(slopes, units), total(slopes)]
            return torch.cat(parts, -1)

        return times(second, units.mT) + weights[..., -1:], gradient


def in_blocks(
    measure: Callable[[Tensor], dict[str, Tensor]], x: Tensor, scores_a_point: int
) -> dict[str, Tensor]:
    """The metrics of all points, measured a few points at a time."""
    blocks = x.reshape(-1, x.shape[-1]).split(max(1, _SCORES_AT_ONCE // scores_a_point))
    parts = [measure(block) for block in blocks]
    return {key: torch.cat([p[key] for p in parts]).reshape(x.shape[:-1]) for key in parts[0]}


def cuts(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each k, a threshold under the k highest scores, and whether it is clear of rounding."""
    falling, span = np.sort(scores)[::-1], np.abs(scores).max() + 1
    padded = np.concatenate([[falling[0] + span], falling, [falling[-1] - span]])
    return (padded[:-1] + padded[1:]) / 2, -np.diff(padded) > 1e-9 * span


def times(vector: Tensor, matrix: Tensor) -> Tensor:
    if len(matrix.shape) == 2:
        return vector @ matrix
    if isinstance(matrix, Tensor) and (vector.ndim, matrix.ndim, len(matrix)) == (3, 4, 1):
        # A seed's batch serves all settings in one product, where broadcasting would copy it.
        return (vector.transpose(0, 1) @ matrix[0]).transpose(0, 1)
    return (vector[..., None, :] @ matrix)[..., 0, :]


def total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def error_chance(margins: Tensor) -> Tensor:
    """The probability given to the wrong class."""
    return 1 / (1 + margins.exp())


def logistic_loss(margins: Tensor) -> Tensor:
    return (-margins).clamp(0.0) + (1 + (-margins.abs()).exp()).log()
