"""Whether a fast route's numbers are the reference's, up to rounding."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Jitter = Callable[[Tensor, float], Tensor]  # takes a tensor, and the least size to take it for
_ROUNDINGS, _JITTERS, _MARGIN = 16, 6, 10


def _steady(tensor: Tensor, least: float) -> Tensor:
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
        self._theirs, self._eps = reference(_steady), torch.finfo(point.dtype).eps
        self._before = before if len(before) == len(ours) else [None] * len(ours)
        self.plain = self._within([0.0] * len(ours))  # a tensor, so that no device is waited for

    def after_all(self) -> bool:
        """At a kink, or where terms cancel, the reference itself moves as far for a rounding."""
        if not self._alike(self._theirs):
            return False
        spreads = [0.0] * len(self._ours)
        for attempt in range(_JITTERS):
            values = self._reference(self._jitter(attempt))
            if not self._alike(values):
                return True  # a rounding sends it another way
            for at, (value, theirs) in enumerate(zip(values, self._theirs, strict=True)):
                if isinstance(value, Tensor):
                    moved = self._size(value.to(self._point) - theirs.to(self._point))
                    spreads[at] = max(spreads[at], _MARGIN * float(moved))
        return bool(self._within(spreads))

    def _jitter(self, attempt: int) -> Jitter:
        """Two attempts in turn move opposite ways, so that one of them crosses a kink."""
        generator, size = torch.Generator().manual_seed(attempt // 2), _ROUNDINGS * self._eps

        def jitter(tensor: Tensor, least: float) -> Tensor:
            noise = (-1) ** attempt * size * torch.randn(tensor.shape, generator=generator)
            return tensor + noise.to(tensor) * self._size(tensor).clamp(least)

        return jitter

    def _alike(self, values: Sequence[Any]) -> bool:
        """In all but the numbers in tensors. A stepsize for each coordinate may stand for one."""
        return len(values) == len(self._ours) and all(
            a.shape[:-1] == b.shape[:-1] and b.shape[-1:] in (a.shape[-1:], (1,))
            if isinstance(a, Tensor) and isinstance(b, Tensor)
            else type(a) is type(b) and (a == b or a != a)
            for a, b in zip(self._ours, values, strict=True)
        )

    def _size(self, tensor: Tensor) -> Tensor:
        return tensor.nan_to_num(0, 0, 0).abs().amax() if tensor.numel() else tensor.new_zeros(())

    def _within(self, spreads: Sequence[float]) -> Tensor:
        like, limits = self._point, torch.finfo(self._point.dtype)
        if not self._alike(self._theirs):
            return like.new_zeros((), dtype=torch.bool)
        verdicts = []
        for ours, theirs, old, spread in zip(
            self._ours, self._theirs, self._before, spreads, strict=True
        ):
            if isinstance(ours, Tensor):
                ours, theirs = ours.to(like), theirs.to(like)
                size = change = self._size(theirs)
                if isinstance(old, Tensor) and old.shape == theirs.shape:
                    change = self._size(theirs - old.to(like))
                allowed = self._eps**0.6 * change + 2 * _ROUNDINGS * self._eps * size
                near = (ours - theirs).abs() <= allowed + (spread + limits.tiny / self._eps)
                verdicts.append((near | ~(ours.isfinite() | theirs.isfinite())).all())
        blown_up = ~(like.abs().amax() < limits.max**0.25)
        return torch.stack(verdicts).all() | blown_up
