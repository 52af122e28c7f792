"""A player's strategies in a game tree, as a set with the methods that `Simplex` has."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from saddlelab.trees import passes
from saddlelab.trees.projection import project


def as_rows(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.cpu().numpy(), np.float64).reshape(-1, x.shape[-1])


def as_tensor(rows: np.ndarray, like: Tensor) -> Tensor:
    found = torch.from_numpy(rows.reshape(*like.shape[:-1], -1))
    return found if like.is_cpu and like.dtype is found.dtype else found.to(like)


def _one_operation(method: Callable[..., Tensor]) -> Any:
    """To the engine's checks it is then one of torch's, which must keep the trajectories apart."""
    return wrap_torch_function(lambda _, *tensors: tensors)(method)


class Treeplex:
    """Realisation plans: for each sequence of own actions, the chance of choosing all of them.

    `weights` are any numbers from 0 up, to which each decision's chances are proportional.
    """

    compiles = False

    def __init__(self, firsts: np.ndarray, parents: np.ndarray) -> None:
        self._tree, self.size = (firsts, parents), int(firsts[-1])
        depths = np.zeros(self.size, int)
        for first, end, parent in zip(firsts, firsts[1:], parents, strict=False):
            depths[first:end] = depths[parent] + 1
        self._room = 2 * int(depths.sum())

    @_one_operation
    def project(self, x: Tensor) -> Tensor:
        rounding = 8 * torch.finfo(x.dtype).eps
        return as_tensor(project(*self._tree, as_rows(x), self._room, rounding), x)

    @_one_operation
    def mirror(self, x: Tensor, step: Tensor) -> Tensor:
        """The step of the dilated entropy, with a weight of 1 on each decision."""
        weights = passes.soft_actions(*self._tree, as_rows(self.behaviour(x).log() - step))
        limits = torch.finfo(x.dtype)
        # An entry that underflowed to 0 could never come back.
        moved = as_tensor(passes.play(*self._tree, weights, True), x)
        return moved.clamp(limits.tiny / limits.eps)

    @_one_operation
    def best_response(self, losses: Tensor) -> Tensor:
        best = passes.best_actions(*self._tree, as_rows(losses))
        return as_tensor(passes.play(*self._tree, best, True), losses)

    @_one_operation
    def play(self, weights: Tensor) -> Tensor:
        return as_tensor(passes.play(*self._tree, as_rows(weights), True), weights)

    @_one_operation
    def behaviour(self, weights: Tensor) -> Tensor:
        """Each action's chance at its own decision."""
        return as_tensor(passes.play(*self._tree, as_rows(weights), False), weights)

    @_one_operation
    def regrets(self, weights: Tensor, losses: Tensor) -> Tensor:
        """Counterfactual: what each action would save, if `weights` were followed after it."""
        if weights.shape != losses.shape:
            weights, losses = torch.broadcast_tensors(weights, losses)
        return as_tensor(passes.regrets(*self._tree, as_rows(weights), as_rows(losses)), losses)
