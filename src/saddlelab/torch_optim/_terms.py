"""The constraints that a user gives to `Lagrangian`, named and checked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError


@dataclass(frozen=True)
class Constraint:
    """Goes where a tensor of constraints does, when the tensor alone is not enough.

    `surrogate` is a smooth stand-in with the shape of `value`, such as a mean of sigmoids for a
    rate. The weights follow its gradient, while the multipliers follow `value`.

    `index` says which example each entry of `value` is about, by its number in the whole data
    set. Each example then has a multiplier of its own, and all share one scale.
    """

    value: Tensor
    _: KW_ONLY
    surrogate: Tensor | None = None
    index: Tensor | Sequence[int] | None = None


Constraints = (
    Tensor | Constraint | Mapping[str, Tensor | Constraint] | Sequence[Tensor | Constraint]
)


@dataclass
class Term:
    name: str
    equality: bool
    value: Tensor  # detached, and in single precision at least
    smooth: Tensor  # has the gradient
    index: Tensor | None
    known: Tensor  # where `value` is a number that can be squared


def terms_of(inequalities: Constraints | None, equalities: Constraints | None) -> list[Term]:
    terms = [
        _term(name, kind == "equalities", own)
        for kind, given in (("inequalities", inequalities), ("equalities", equalities))
        for name, own in _named(kind, given)
    ]
    names = [term.name for term in terms]
    if len(set(names)) < len(names):
        raise InputError(f"Lagrangian: two constraints are called {max(names, key=names.count)!r}")
    return terms


def _named(kind: str, given: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from ((str(name), own) for name, own in given.items())
    elif isinstance(given, list | tuple):
        yield from ((f"{kind}[{number}]", own) for number, own in enumerate(given))
    elif given is not None:
        yield kind, given


def _term(name: str, equality: bool, given: Any) -> Term:
    own = given if isinstance(given, Constraint) else Constraint(given)
    smooth = own.value if own.surrogate is None else own.surrogate
    for part in (own.value, smooth):
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            what = getattr(part, "dtype", type(part).__name__)
            raise InputError(f"{name}: must be a floating-point tensor, not {what}")
    if smooth.shape != own.value.shape:
        shapes = f"{[*smooth.shape]}, but the value has {[*own.value.shape]}"
        raise InputError(f"{name}: the surrogate has the shape {shapes}")
    value = own.value.detach().to(torch.promote_types(own.value.dtype, torch.float32))
    index = None if own.index is None else _index(name, own.index, value)
    known = value.square() < torch.inf
    return Term(name, equality, value, smooth, index, known)


def _index(name: str, given: Any, value: Tensor) -> Tensor:
    index = torch.as_tensor(given, device=value.device)
    if index.ndim != 1 or index.shape != value.shape:
        shapes = f"{[*index.shape]} and {[*value.shape]}"
        raise InputError(f"{name}: index and value must be vectors of one length, not {shapes}")
    if len(index) and (index.is_floating_point() or index.dtype == torch.bool or index.min() < 0):
        raise InputError(f"{name}: index must hold the examples' numbers, counted from 0")
    return index.long()
