"""Watches a closure, and refuses one whose gradients would silently give another step."""

import inspect
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._tensors import gradients

# The module from which a wrapper calls step(), and where that wrapper has the count.
_ACCELERATE_BATCHES = {"accelerate.optimizer": "gradient_state.num_steps"}
_LIGHTNING_BATCHES = {
    f"{package}.loops.optimization.automatic": "trainer.accumulate_grad_batches"
    for package in ("lightning.pytorch", "pytorch_lightning")
}
_ZERO_SHARDS = {"torch.distributed.optim.zero_redundancy_optimizer": "world_size"}
Closure = Callable[[], Any]


def _callers_count(wrappers: dict[str, str]) -> int:
    """A wrapper does not tell its optimizer how it is set. The count is 1 if none is calling."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        where = wrappers.get(frame.f_globals.get("__name__", ""))
        if where and (caller := frame.f_locals.get("self")):
            return attrgetter(where)(caller)
    return 1


class _Watcher:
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


def _watch(closure: Closure, params: list[Tensor], batches: int) -> tuple[Any, list[_Watcher]]:
    """`batches` is how many a trainer means each gradient to hold."""
    with ExitStack() as hooks:
        watchers = [_Watcher(p, hooks) for p in params if p.requires_grad and p.is_leaf]
        loss = torch.enable_grad()(closure)()
    if 0 < max((watcher.passes for watcher in watchers), default=0) < batches:
        raise InputError(
            f"closure: the trainer accumulates {batches} batches, and the closure covers fewer. "
            "Build the optimizer with one_gradient=True. Under accelerate, also call backward() "
            "in the loop and step() with no closure"
        )
    return loss, watchers


def call_once(closure: Closure, params: list[Tensor]) -> Any:
    """While it accumulates, accelerate drops a closure uncalled."""
    batches = _callers_count(_ACCELERATE_BATCHES)
    return _watch(closure, params if batches > 1 else [], batches)[0]


class ClosureGuard:
    """Calls a closure at both points. It watches only until that closure has shown itself sound."""

    def __init__(self) -> None:
        self._clears: object = None  # the code of a closure that was seen to drop old gradients
        self._computes = False

    def call_twice(self, closure: Closure, params: list[Tensor], explore: Closure) -> Any:
        if _callers_count(_ZERO_SHARDS) > 1:
            raise InputError(
                "closure: under ZeroRedundancyOptimizer each rank would explore only its own "
                "shard. Build the optimizer with one_gradient=True"
            )
        batches = _callers_count(_ACCELERATE_BATCHES | _LIGHTNING_BATCHES)
        code = getattr(closure, "__code__", type(closure))
        bare = [param for param in params if param.grad is None]
        watched = [] if code is self._clears else [p for p in params if p.grad is not None]
        loss, watchers, idle = self._call(closure, params if batches > 1 else watched, batches)
        if watched and batches == 1 and all(watcher.cleared for watcher in watchers):
            self._clears = code
        self._computes |= bool(gradients(bare))
        explore()

        # The loop may clear the gradients outside the closure: leave them as it did.
        for param in bare:
            param.grad = None
        for gradient in gradients(w.param for w in watchers if w.passes and not w.cleared):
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
    ) -> tuple[Any, list[_Watcher], bool]:
        """Its result, the watchers, and whether it left the old gradients just as they were."""
        # A closure may also write its gradients in place, which only their values show.
        old = [] if self._computes else [(weakref.ref(g), g.norm()) for g in gradients(watched)]
        loss, watchers = _watch(closure, watched, batches)
        if any(watcher.added_to_old for watcher in watchers):
            raise InputError(
                "closure: adds to gradients from before the step, which it cannot repeat at the "
                "leading point. Call zero_grad() in it; or, to accumulate outside it, build the "
                "optimizer with one_gradient=True"
            )
        self._computes |= not all(watcher.untouched for watcher in watchers) or any(
            (gradient := same()) is None or gradient.norm() != norm for same, norm in old
        )
        return loss, watchers, not self._computes and any(norm for _, norm in old)
