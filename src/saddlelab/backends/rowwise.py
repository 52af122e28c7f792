"""Watches a rule's tensor operations for what a comparison now and then could miss.

A norm over all axes that only clips now and then gives the right numbers at most steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from saddlelab.backends.refusals import OnlyAlone
from saddlelab.core.generators import seeded
from saddlelab.core.private_names import torch_pytree

pytree = torch_pytree()

READS_NUMBERS = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "data_ptr", "__repr__"),
    *("__bool__", "__float__", "__int__", "__index__", "__array__", "__format__", "__contains__"),
}
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "sqrt", "where"}  # the usual, and harmless
_IN_PLACE = {
    f"__i{name}__"
    for name in ["add", "sub", "mul", "div", "truediv", "pow", "mod", "and", "or", "xor"]
}
_MIXES: dict[Any, bool] = {}  # by an operation and its arguments' shapes


def edited(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """What an operation of this name changes in place, if anything."""
    named = (name[-1:] == "_" and name[-2:] != "__") or name in _IN_PLACE
    if named or name in ("__setitem__", "__set__") or kwargs.get("inplace"):
        return args[0]
    return kwargs.get("out")


class Rowwise(TorchFunctionMode):
    """Refuses what mixes the trajectories of a batch, or changes in place what the rule is `lent`.

    With no `shape` it refuses all that could make one step unlike another, or change a point.
    """

    def __init__(self, shape: tuple[int, int] | None, lent: Sequence[Any] = ()) -> None:
        super().__init__()
        self.path: list[Any] = []
        self.lent, self._shape = list(lent), shape
        settings, seeds = shape or (1, 1)
        self._leading = {(settings, seeds), (settings, 1), (1, seeds)} - {(1, 1)}
        self._refusal: OnlyAlone | None = None

    @contextmanager
    def around(self, oracle: Any) -> Iterator[Any]:
        with self:
            yield _Unwatched(oracle, self)
        if self._refusal:  # the rule has caught it
            raise self._refusal

    def _refuse(self, reason: str) -> NoReturn:
        self._refusal = OnlyAlone(reason)
        raise self._refusal

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        self.path.append(func)
        if name in _ARITHMETIC and not kwargs:
            return func(*args)
        if (target := edited(name, args, kwargs)) is not None and self._is_lent(target):
            self._refuse("a tensor that it changes in place, as by += or x[…] = …")
        rows = self._rows_of(args)
        if name in READS_NUMBERS and (rows or not self._shape):
            self._refuse("a branch on, or a Python number made from, a tensor or sizes.t")
        result = func(*args, **kwargs)
        if rows and not name.startswith("new_"):
            parts = result if isinstance(result, tuple) else (result,)
            kept = name not in ("numel", "__len__") and all(_keeps(rows, part) for part in parts)
            if not kept or self._mixes(func, (args, kwargs), rows, parts[0]):
                name = func.__self__.__name__ if name == "__get__" else name
                self._refuse(
                    f"its `{name.strip('_')}` across the seeds and settings. "
                    "To keep them together, work on the last axis alone"
                )
        return result

    def _mixes(self, func: Any, given: Any, rows: Any, result: Any) -> bool:
        """Whether one trajectory's part of the result follows the others', on invented numbers."""
        if not isinstance(result, Tensor) or result.shape[:2] != rows[:2] or result.ndim > 3:
            return False
        leaves, form = pytree.tree_flatten(given)
        key = func, repr([getattr(v, "shape", v) for v in leaves if not isinstance(v, float)])
        if key not in _MIXES:
            coins = torch.Generator().manual_seed(0)
            pairs = [self._twins(v, coins) if isinstance(v, Tensor) else (v, v) for v in leaves]
            try:
                calls = (pytree.tree_unflatten(own, form) for own in zip(*pairs, strict=True))
                results = (seeded(0)(func)(*args, **kwargs) for args, kwargs in calls)
                one, other = (pytree.tree_leaves(own)[0][-1, -1] for own in results)
                _MIXES[key] = not one.allclose(other, 1e-4, 1e-6, equal_nan=True)
            except (RuntimeError, IndexError):  # it takes no such numbers
                _MIXES[key] = False
        return _MIXES[key]

    def _twins(self, like: Tensor, coins: torch.Generator) -> list[Tensor]:
        """Two that differ in all trajectories but the last. They are on the CPU."""
        first, second = torch.randn(2, *like.shape, generator=coins, device="cpu")
        if batched := self._rows_of([like]):
            second.mul_(1e3)[-1, -1] = first[-1, -1]
        twins = first, second if batched else first
        return [(v if like.is_floating_point() else v > 0).to(like.dtype) for v in twins]

    def _rows_of(self, args: Sequence[Any]) -> Any:
        """The shape of the first tensor, if it has a row for each trajectory."""
        for value in args:
            value = value[0] if isinstance(value, list | tuple) and value else value
            if isinstance(value, Tensor):
                shape = value.shape
                batched = shape[:2] in self._leading and (len(shape) > 2 or shape == self._shape)
                return shape if batched else None
        return None

    def _is_lent(self, target: Any) -> bool:
        lent = {t.untyped_storage().data_ptr() for t in self.lent if isinstance(t, Tensor)}
        if not isinstance(target, Tensor) or (not self._shape and target.ndim > 2):
            return True
        return target.untyped_storage().data_ptr() in lent


def _keeps(rows: Any, result: Any) -> bool:
    """Whether it begins with those two axes, or has them after one that it is stacked along."""
    if not isinstance(result, Tensor):
        return True
    shape = result.shape
    return any(
        len(shape) > first + 1 and rows[0] in (1, shape[first]) and rows[1] in (1, shape[first + 1])
        for first in ((0, 1) if len(shape) > min(3, len(rows)) else (0,))
    )


class _Unwatched:
    """An oracle whose own work is not the rule's. The players' sets are watched too."""

    def __init__(self, oracle: Any, mode: Rowwise) -> None:
        self._oracle, self._mode = oracle, mode

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._paused(self._oracle, args, kwargs)

    def _paused(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        self._mode.__exit__(None, None, None)
        try:
            return function(*args, **kwargs)
        finally:
            self._mode.__enter__()

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._oracle, name)
        if name in ("project", "prox", "mirror") or not callable(member):
            return member

        def lending(*args: Any, **kwargs: Any) -> Any:
            self._mode.lent.append(result := self._paused(member, args, kwargs))
            return result

        return lending
