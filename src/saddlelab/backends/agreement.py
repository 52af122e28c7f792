"""Whether a fast route's numbers are the reference's, up to rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Jitter = Callable[[Tensor, float], Tensor]  # takes a tensor, and the least size to take it for
_ROUNDINGS, _JITTERS, _MARGIN = 16, 6, 10


def steady(tensor: Tensor, least: float) -> Tensor:
    return tensor


class Agreement:
    """Of one trajectory. `reference(jitter)` gives the right values, from inputs so jittered.

    A difference counts against what has changed since `before`, or else a small step would hide it.
    """

    def __init__(
        self,
        ours: Sequence[Any],
        reference: Callable[[Jitter], Sequence[Any]],
        point: Tensor,
        before: Sequence[Any] = (),
    ) -> None:
        self._ours, self._reference, self._point = ours, reference, point
        self._places = [at for at, v in enumerate(ours) if isinstance(v, Tensor) and v.numel()]
        self._sizes = [ours[at].numel() for at in self._places]
        self._alike = self._is_like_ours(theirs := reference(steady))
        rows = [self._flat(values) for values in (ours, theirs if self._alike else ours, before)]
        self._numbers = torch.cat([*rows, point.flatten()])

    @staticmethod
    def first_failure(agreements: Sequence[Agreement]) -> int | None:
        """An accelerator is read once for them all."""
        numbers = [own._numbers for own in agreements]
        host = torch.cat(numbers).cpu().split([len(own) for own in numbers])
        pairs = enumerate(zip(agreements, host, strict=True))
        return next((at for at, (own, read) in pairs if not own._holds(read.numpy())), None)

    def _flat(self, values: Sequence[Any]) -> Tensor:
        """Zeros stand for a tensor that is not there. A stepsize may stand for one a coordinate."""
        parts = []
        for at in self._places:
            ours, value = self._ours[at], values[at] if len(values) == len(self._ours) else None
            if not isinstance(value, Tensor) or value.shape != ours.shape:
                value = value.expand_as(ours) if _fits(value, ours) else torch.zeros_like(ours)  # type: ignore[union-attr]
            parts.append(value.to(self._point).flatten())
        return torch.cat(parts)

    def _is_like_ours(self, values: Sequence[Any]) -> bool:
        """In all but the numbers in tensors."""
        return len(values) == len(self._ours) and all(
            _fits(b, a) if isinstance(a, Tensor) else type(a) is type(b) and (a == b or a != a)
            for a, b in zip(self._ours, values, strict=True)
        )

    @np.errstate(all="ignore")
    def _holds(self, numbers: np.ndarray) -> bool:
        count, limits = sum(self._sizes), np.finfo(numbers.dtype)
        (ours, theirs, before), point = numbers[: 3 * count].reshape(3, -1), numbers[3 * count :]
        if not abs(point).max() < limits.max**0.25:  # it has blown up
            return True
        if not self._alike:
            return False
        firsts = np.cumsum([0, *self._sizes[:-1]])

        def size(values: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(np.where(np.isfinite(values), abs(values), 0), firsts)

        both_lost = ~(np.isfinite(ours) | np.isfinite(theirs))
        gap = np.maximum.reduceat(np.where(both_lost, 0, abs(ours - theirs)), firsts)
        allowed = limits.eps**0.6 * size(theirs - before) + limits.tiny / limits.eps
        allowed += 2 * _ROUNDINGS * limits.eps * size(theirs)
        # At a kink, or where terms cancel, the reference itself moves as far for a rounding.
        for attempt in range(_JITTERS):
            if (gap <= allowed).all():
                return True
            values = self._reference(_jitter(attempt, float(limits.eps)))
            if not self._is_like_ours(values):
                return True  # a rounding sends it another way
            allowed = np.maximum(allowed, _MARGIN * size(self._flat(values).cpu().numpy() - theirs))
        return bool((gap <= allowed).all())


def _fits(value: Any, ours: Tensor) -> bool:
    like = isinstance(value, Tensor) and value.shape[:-1] == ours.shape[:-1]
    return like and value.shape[-1:] in (ours.shape[-1:], (1,) * bool(ours.ndim))


def _jitter(attempt: int, eps: float) -> Jitter:
    """Two attempts in turn move opposite ways, so that one of them crosses a kink."""
    generator = torch.Generator().manual_seed(attempt // 2)

    def jitter(tensor: Tensor, least: float) -> Tensor:
        noise = (-1) ** attempt * _ROUNDINGS * eps * torch.randn(tensor.shape, generator=generator)
        return tensor + noise.to(tensor) * tensor.nan_to_num(0, 0, 0).abs().amax().clamp(least)

    return jitter
