"""A group's constraint. It is plain data, so that a checkpoint loads with `weights_only`."""

from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from saddlelab.core.domain import Set
from saddlelab.core.errors import InputError
from saddlelab.core.sets import Box, NonNegative, Simplex
from saddlelab.torch_optim._tensors import unsharded

Constraint = str | tuple[str, float, float]

_NAMED: dict[str, Set] = {"nonnegative": NonNegative(), "simplex": Simplex()}


def checked_constraint(given: object, params: Sequence[Tensor]) -> Constraint:
    if any(param.is_complex() for param in params):
        raise InputError("constraint: needs real parameters, and the group has a complex one")
    match given:
        case str() if given in _NAMED:
            for param in params:
                if given == "simplex" and param.shape[-1:].numel() < 2:
                    raise InputError(
                        "constraint: a simplex lies along a parameter's last axis, which needs at "
                        f"least 2 entries; the group has one of shape {tuple(param.shape)}"
                    )
            return given
        case ["box", Real() as low, Real() as high] if float(low) <= float(high):
            return "box", float(low), float(high)
    raise InputError(
        "constraint: must be 'nonnegative', 'simplex' or ('box', low, high) with low <= high, "
        f"not {given!r}"
    )


def project(point: Tensor, constraint: Constraint) -> Tensor:
    if constraint == "simplex":
        # Its running sums are too coarse in half precision, and torch gets them wrong on shards.
        point = unsharded(point).to(torch.promote_types(point.dtype, torch.float32))
        # A common shift changes nothing, and beside large entries the sum of 1 would be lost.
        point = point - (point.amax(-1, keepdim=True) - 1).clamp(0)
    convex = _NAMED[constraint] if isinstance(constraint, str) else Box(*constraint[1:])
    return convex.project(point)
