"""Watches a closure, and refuses one whose gradients would silently give another step."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from saddlelab.errors import InputError
from saddlelab.torch_optim._base import Group
from saddlelab.torch_optim._tensors import gradients

# The module from which a trainer calls step(), and where it has its count of accumulated batches.
ACCELERATE = {"accelerate.optimizer": "gradient_state.num_steps"}
LIGHTNING = {
    f"{package}.loops.optimization.automatic": "trainer.accumulate_grad_batches"
    for package in ("lightning.pytorch", "pytorch_lightning")
}


def accumulated_batches(trainers: dict[str, str]) -> int:
    """How many batches the calling trainer accumulates. It does not tell its optimizer."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if (where := trainers.get(frame.f_globals.get("__name__", ""))) and (
            caller := frame.f_locals.get("self")
        ):
            return attrgetter(where)(caller)
    return 1


class _Witness:
    """Follows one parameter's gradient through a call of the closure."""

    def __init__(self, param: Tensor) -> None:
        self._param, self._gradient = param, param.grad
        self._reached = self._held_some = False
        self.passes: list[bool] = []  # for each backward pass, whether it added to a gradient

    @contextmanager
    def watching(self) -> Iterator[None]:
        def before(_: Tensor) -> None:
            self._reached = True
            self._held_some = self._param.grad is not None and bool(self._param.grad.any())

        def after(_: Tensor) -> None:
            self.passes.append(self._held_some)

        with (
            self._param.register_hook(before),
            self._param.register_post_accumulate_grad_hook(after),
        ):
            yield

    @property
    def untouched(self) -> bool:
        return not self._reached and not self.passes and self._param.grad is self._gradient

    @property
    def reused(self) -> bool:
        """Whether backward wrote into the tensor that was there before the call."""
        return bool(self.passes) and self._param.grad is self._gradient


class WatchedClosure:
    """One parameter of each group stands for all, which keeps the watching cheap."""

    def __init__(self, closure: Callable[[], Any], groups: list[Group]) -> None:
        self._closure = torch.enable_grad()(closure)
        self._params = [param for group in groups for param in group["params"]]
        self._bare = [param for param in self._params if param.grad is None]
        self._watched = []
        for group in groups:
            if trained := [p for p in group["params"] if p.requires_grad and p.is_leaf]:
                self._watched.append(next((p for p in trained if p.grad is not None), trained[0]))
        self._witnesses = [_Witness(param) for param in self._watched]
        self.computes = False  # whether it was seen to compute gradients

    def call(self, batches: int) -> Any:
        """`batches` is how many a trainer means each gradient to hold."""
        with ExitStack() as stack:
            for witness in self._witnesses:
                stack.enter_context(witness.watching())
            loss = self._closure()
        if 0 < max((len(witness.passes) for witness in self._witnesses), default=0) < batches:
            raise InputError(
                f"closure: the trainer accumulates {batches} batches, and the closure covers "
                "fewer. Build the optimizer with one_gradient=True. Under accelerate, also call "
                "backward() in the loop and step() with no closure"
            )
        return loss

    def at_base(self, known_to_compute: bool) -> Any:
        before = [] if known_to_compute else [g.clone() for g in gradients(self._watched)]
        loss = self.call(accumulated_batches(ACCELERATE | LIGHTNING))
        if any(witness.reused and all(witness.passes) for witness in self._witnesses):
            raise InputError(
                "closure: adds to gradients from before the step, which it cannot repeat at the "
                "leading point. Call zero_grad() in it; or, to accumulate outside it, build the "
                "optimizer with one_gradient=True"
            )
        # A closure may also write its gradients in place, with no backward pass.
        self.computes = not all(witness.untouched for witness in self._witnesses) or any(
            (old - new).count_nonzero()
            for old, new in zip(before, gradients(self._watched), strict=False)
        )
        if not self.computes and any(old.count_nonzero() for old in before):
            raise InputError(
                "closure: computes no gradients, so both half-steps would use the same ones. Call "
                "backward() in it; or, where a trainer supplies it, build the optimizer with "
                "one_gradient=True"
            )
        return loss

    def at_leading(self) -> None:
        # The loop may clear the gradients outside the closure: leave them as it did.
        for param in self._bare:
            param.grad = None
        if any(witness.reused for witness in self._witnesses):
            for gradient in gradients(self._params):
                gradient.detach().zero_()
        self._closure()
