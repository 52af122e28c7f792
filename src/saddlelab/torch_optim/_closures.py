"""Watches a closure, and refuses one whose gradients would silently give another step."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._callers import (
    ACCELERATE_BATCHES,
    LIGHTNING_BATCHES,
    ZERO_SHARDS,
    callers_count,
)
from saddlelab.torch_optim._tensors import gradients

Closure = Callable[[], Any]


class _Witness:
    """Follows one parameter's gradient through a call of the closure."""

    def __init__(self, param: Tensor, hooks: ExitStack) -> None:
        self.param, self.passes = param, 0
        # Weak, or a gradient that the closure frees would keep its memory.
        self._last = None if param.grad is None else weakref.ref(param.grad)
        self._met: list[Tensor | None] = []  # whether each pass met a gradient that was not zero
        hooks.enter_context(param.register_hook(self._before_pass))
        hooks.enter_context(param.register_post_accumulate_grad_hook(self._after_pass))

    def _before_pass(self, _: Tensor) -> None:
        self._met.append(None if self.param.grad is None else self.param.grad.any())

    def _after_pass(self, param: Tensor) -> None:
        self.passes += 1
        self._last = None if param.grad is None else weakref.ref(param.grad)

    @property
    def _assigned(self) -> bool:
        return self.param.grad is not (self._last and self._last())

    @property
    def untouched(self) -> bool:
        return not (self.passes or self._met or self._assigned)

    @property
    def cleared(self) -> bool:
        """Whether the closure was seen to drop the old gradient."""
        return self._assigned or any(met is None for met in self._met)

    @property
    def added_to_old(self) -> bool:
        return bool(self.passes and self._met) and not self.cleared and all(self._met)


def _watch(closure: Closure, params: list[Tensor], batches: int) -> tuple[Any, list[_Witness]]:
    """`batches` is how many a trainer means each gradient to hold."""
    with ExitStack() as hooks:
        witnesses = [_Witness(p, hooks) for p in params if p.requires_grad and p.is_leaf]
        loss = torch.enable_grad()(closure)()
    if 0 < max((witness.passes for witness in witnesses), default=0) < batches:
        raise InputError(
            f"closure: the trainer accumulates {batches} batches, and the closure covers fewer. "
            "Build the optimizer with one_gradient=True. Under accelerate, also call backward() "
            "in the loop and step() with no closure"
        )
    return loss, witnesses


def call_once(closure: Closure, params: list[Tensor]) -> Any:
    """While it accumulates, accelerate drops a closure uncalled."""
    batches = callers_count(ACCELERATE_BATCHES)
    return _watch(closure, params if batches > 1 else [], batches)[0]


class ClosureGuard:
    """Calls a closure at both points. It watches only until that closure has shown itself sound."""

    def __init__(self) -> None:
        self._clears: object = None  # the code of a closure that was seen to drop old gradients
        self._computes = False

    def call_twice(self, closure: Closure, params: list[Tensor], explore: Closure) -> Any:
        if callers_count(ZERO_SHARDS) > 1:
            raise InputError(
                "closure: under ZeroRedundancyOptimizer each rank would explore only its own "
                "shard. Build the optimizer with one_gradient=True"
            )
        batches = callers_count(ACCELERATE_BATCHES | LIGHTNING_BATCHES)
        code = getattr(closure, "__code__", type(closure))
        bare = [param for param in params if param.grad is None]
        watched = [] if code is self._clears else [p for p in params if p.grad is not None]
        loss, witnesses, idle = self._call(closure, params if batches > 1 else watched, batches)
        if watched and batches == 1 and all(witness.cleared for witness in witnesses):
            self._clears = code
        self._computes |= bool(gradients(bare))
        explore()

        # The loop may clear the gradients outside the closure: leave them as it did.
        for param in bare:
            param.grad = None
        for gradient in gradients(w.param for w in witnesses if w.passes and not w.cleared):
            gradient.detach().zero_()
        _, _, idle_again = self._call(closure, watched if idle else [], batches=1)
        if idle_again:
            raise InputError(
                "closure: computes no gradients, so both half-steps would use the same ones. Call "
                "backward() in it; or, where a trainer supplies it, build the optimizer with "
                "one_gradient=True"
            )
        return loss

    def _call(
        self, closure: Closure, watched: list[Tensor], batches: int
    ) -> tuple[Any, list[_Witness], bool]:
        """Its result, the witnesses, and whether it left the old gradients just as they were."""
        # A closure may also write its gradients in place, which only their values show.
        old = [] if self._computes else [(weakref.ref(g), g.norm()) for g in gradients(watched)]
        loss, witnesses = _watch(closure, watched, batches)
        if any(witness.added_to_old for witness in witnesses):
            raise InputError(
                "closure: adds to gradients from before the step, which it cannot repeat at the "
                "leading point. Call zero_grad() in it; or, to accumulate outside it, build the "
                "optimizer with one_gradient=True"
            )
        self._computes |= not all(witness.untouched for witness in witnesses) or any(
            (gradient := same()) is None or gradient.norm() != norm for same, norm in old
        )
        return loss, witnesses, not self._computes and any(norm for _, norm in old)
