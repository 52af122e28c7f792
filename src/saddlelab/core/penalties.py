"""Convex penalties, each with its proximal step over the last axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number


@dataclass(frozen=True)
class L1:
    """The penalty weight·|x|₁. With a weight for each coordinate, a 0 leaves that one free."""

    weight: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(weight=_weights(self.weight))

    def value(self, x: Tensor) -> Tensor:
        return (self.weight * x.abs()).sum(-1)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        if getattr(self.weight, "shape", size := x.shape[-1:]) != size:
            raise InputError(f"constraints: {len(self.weight)} weights for {size[0]} coordinates")
        level = step * self.weight
        return (x - level).clamp(0.0) + (x + level).clamp(max=0.0)


@dataclass(frozen=True)
class GroupNorm:
    """The penalty weight·Σ|x_group|₂ of the group lasso, which sets whole groups to 0.

    `groups` has a label for each coordinate. A number in its place cuts the coordinates into runs
    of that length. `weight` is a number, or with labels it may have an entry for each, in their
    sorted order. A run with a group norm is not compiled into C.
    """

    weight: Any
    groups: Any
    compiles = False

    def __post_init__(self) -> None:
        if not np.ndim(groups := self.groups):
            check_number("constraints: the length of a group", groups, at_least=1, whole=True)
            groups = int(groups)
        elif np.ndim(groups) == 1 and len(groups):
            groups = torch.from_numpy(np.unique(np.asarray(groups), return_inverse=True)[1])
        else:
            raise InputError("constraints: groups must be a length, or a label for each coordinate")
        vars(self).update(weight=(weight := _weights(self.weight)), groups=groups)
        if isinstance(weight, Tensor) and not (
            isinstance(groups, Tensor) and len(weight) == groups.max() + 1
        ):
            raise InputError(
                "constraints: a vector of weights needs labels, and one for each label"
            )

    def _norms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Of each group; and each coordinate's group."""
        size, index = x.shape[-1], self.groups
        if not hasattr(index, "shape"):
            if size % index:
                raise InputError(f"constraints: {size} coordinates do not make groups of {index}")
            index = torch.arange(size, device=x.device) // index
        if len(index) != size:
            raise InputError(f"constraints: {len(index)} labels for {size} coordinates")
        # A count of the groups would have to be read from an accelerator, so there are spare ones.
        count = len(self.weight) if hasattr(self.weight, "shape") else size
        return torch.zeros_like(x)[..., :count].index_add(-1, index, x * x).sqrt(), index

    def value(self, x: Tensor) -> Tensor:
        return (self.weight * self._norms(x)[0]).sum(-1)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        norms, index = self._norms(x)
        pull = (self.weight / norms.clamp(torch.finfo(x.dtype).tiny)).index_select(-1, index)
        return x * (1 - step * pull).clamp(0.0)


def _weights(given: Any) -> float | Tensor:
    try:
        weights = torch.as_tensor(given, dtype=torch.float64, device="cpu").detach().clone()
        sound = weights.ndim < 2 and bool((weights.isfinite() & (weights >= 0)).all())
    except (TypeError, ValueError, RuntimeError):
        sound = False
    if not sound:
        raise InputError(
            "constraints: a penalty's weight must be finite and at least 0, as a number or a "
            f"vector, not {str(given)[:60]}"
        )
    return weights if weights.ndim else float(weights)
