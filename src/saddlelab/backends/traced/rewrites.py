"""Operators in the forms that torch's compiler makes the best code of."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

# tanh(x) / x as a ratio of polynomials in x², highest power first: a minimax fit on [0, 9], which
# errs by 2e-8. In float32 the result is within 4 roundings, and five times as quick as torch's.
_ABOVE = (1.34198294e-08, 2.066126796e-05, 0.003498996404, 0.1338398055, 1.0)
_BELOW = (7.804732434e-07, 0.0003291038908, 0.02589020762, 0.4671730203, 1.0)
_FLAT = 8.001832008361816  # the first number at which it gives 1
_THIN = 2


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Any:
    value: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def tanh(x: Tensor) -> Any:
    if x.dtype != torch.float32:
        return NotImplemented
    x = torch.where(x > _FLAT, _FLAT, torch.where(x < -_FLAT, -_FLAT, x))  # quicker than clamp
    square = x * x
    return x * _polynomial(_ABOVE, square) / _polynomial(_BELOW, square)


def _rows(x: Tensor) -> Sequence[Tensor]:
    """Each in one piece of memory, which vector loads need. The compiler would drop a `clone`."""
    rows = x.split(1, -2)
    return rows if x.stride(-1) == 1 or len(rows) == 1 else torch.cat(rows, -2).split(1, -2)


def _product(a: Tensor, b: Tensor) -> Any:
    """BLAS spends longer setting up a thin product than a fused loop takes to do it."""
    if a.shape[-1] <= _THIN:
        first, *rest = (column * row for column, row in zip(a.split(1, -1), _rows(b), strict=True))
        return sum(rest, first)
    if b.shape[-1] <= _THIN and a.stride(-1) == 1:
        return torch.cat([(a * row).sum(-1, keepdim=True) for row in _rows(b.mT)], -1)
    if b.shape[-1] <= _THIN:
        return _thin_rows(b.mT, a.mT).mT
    return _thin_rows(a, b) if a.shape[-2] <= _THIN else NotImplemented


def _thin_rows(a: Tensor, b: Tensor) -> Tensor:
    return torch.cat([(column * b).sum(-2, keepdim=True) for column in a.mT.split(1, -1)], -2)


def _affine(bias: Tensor, a: Tensor, b: Tensor, **factors: float) -> Any:
    return NotImplemented if factors else a @ b + bias


def _put(base: Tensor, *rest: Any) -> Any:
    """Given an expanded `base`, as vmap leaves it, the compiled rows would write to one place."""
    if 0 not in base.stride():
        return NotImplemented
    return aten.index_put.default(base + base.new_zeros(base.shape), *rest)


FOR_ANY_DEVICE = {aten.index_put.default: _put}
FOR_THE_CPU = FOR_ANY_DEVICE | {
    aten.tanh.default: tanh,
    aten.mm.default: _product,
    aten.bmm.default: _product,
    aten.addmm.default: _affine,
}
