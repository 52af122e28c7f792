"""Operators that a trace or vmap cannot take, in terms of others that they can."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import Refusal

aten = torch.ops.aten


def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """torch's own updates the running statistics without telling a trace."""
    others, along = [0, *range(2, x.ndim)], (-1, *[1] * (x.ndim - 2))
    mean, variance = running_mean, running_var
    if training:
        mean, count = x.mean(others), x.numel() // x.shape[1]
        centred = x - mean.view(along)
        variance = (centred * centred).mean(others)
        for running, now in ((running_mean, mean), (running_var, variance * count / (count - 1))):
            if running is not None:
                running.copy_((1 - momentum) * running + momentum * now)
    assert mean is not None and variance is not None
    inverse = (variance + eps).rsqrt()
    y = (x - mean.view(along)) * (inverse if weight is None else inverse * weight).view(along)
    return y if bias is None else y + bias.view(along), mean, inverse


def _normal(mean: Tensor, std: Tensor | float = 1.0) -> Tensor:
    shape = torch.broadcast_shapes(mean.shape, getattr(std, "shape", ()))
    return mean + std * mean.new_empty(shape).normal_()


# While the user's code runs, so that their effects and their draws show.
SPELLED_OUT = {
    aten.native_batch_norm.default: _batch_norm,
    aten.normal.Tensor_float: _normal,
    aten.normal.Tensor_Tensor: _normal,
}


def _places(base: Tensor, shape: Any, strides: Any, offset: int | None) -> Tensor | None:
    """Where in `base` a view lies, or None if it is all of it, in order.

    Autograd addresses a view by its strides once it has been changed in place, as by a ReLU.
    """
    if base.storage_offset() or not base.is_contiguous():
        raise Refusal("a tensor that it addresses by strides")
    view = torch.empty_strided(shape, strides, device="meta")
    if view.numel() == base.numel() and view.is_contiguous():
        return None
    places = torch.full(shape, offset or 0, device=base.device)
    for axis, (size, stride) in enumerate(zip(shape, strides, strict=True)):
        steps = stride * torch.arange(size, device=base.device)
        places = places + steps.view(size, *[1] * (len(shape) - axis - 1))
    return places.view(-1)


def _strided(base: Tensor, shape: Any, strides: Any, offset: int | None = None) -> Tensor:
    places = _places(base, shape, strides, offset)
    return (base if places is None else base.view(-1).index_select(0, places)).view(shape)


def _scattered(base: Tensor, new: Tensor, shape: Any, strides: Any, offset: Any = None) -> Tensor:
    places, flat = _places(base, shape, strides, offset), new.reshape(-1)
    return (flat if places is None else base.view(-1).scatter(0, places, flat)).view(base.shape)


def _into_slice(
    base: Tensor, new: Tensor, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> Any:
    """vmap's rule overflows on the end of `x[1:]`."""
    if end is None or end <= base.shape[dim]:
        return NotImplemented
    return aten.slice_scatter.default(base, new, dim, start, base.shape[dim], step)


@cache
def plain_operators() -> dict:
    """torch's own table of its operators in terms of a few, and some that vmap has no rule for."""
    return torch.export.default_decompositions().materialize() | {
        aten.detach.default: lambda x: x,
        aten.slice_scatter.default: _into_slice,
        aten.as_strided.default: _strided,
        aten.as_strided_scatter.default: _scattered,
        aten.copy.default: lambda old, new, _=False: new.to(old.dtype).expand_as(old).clone(),
    }
