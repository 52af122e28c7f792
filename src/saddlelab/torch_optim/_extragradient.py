"""DSEG and ExtraAdam: the three forms in which a loop can ask for the half-steps."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._adam import ADAM_KEYS, AdamDirection
from saddlelab.torch_optim._closures import ClosureGuard, call_once
from saddlelab.torch_optim._half_steps import (
    AT_BASE,
    AT_LEADING,
    EVALUATING,
    OVERFLOWED,
    PLAIN,
    SCALED,
    HalfSteps,
    takes_turns,
)
from saddlelab.torch_optim._tensors import foreach, gradients


class Extragradient(HalfSteps):
    def step(self, closure: Callable[[], Any] | None = None, *, extrapolate: bool = False) -> Any:
        """In the one-gradient form, make the next half-step. Otherwise finish a whole step.

        A closure clears and computes the gradients. It is called for each half-step to be made,
        and its first result is returned. `extrapolate=True` is how `GradScaler.step` reaches
        `extrapolation()`. With neither, nor an `extrapolation()` before it, the call puts the
        optimizer in the one-gradient form.
        """
        if extrapolate:
            loss = None if closure is None else torch.enable_grad()(closure)()
            self.extrapolation()
            return loss
        if closure is None and self._allocate_if_probed():
            return None
        if closure is None and self._half_step is None:
            self._set_half_step(AT_BASE)
        if takes_turns(self.param_groups):
            return self._take_turn(closure)
        if closure is None:
            return self._finish_step()
        try:
            return self._closure_step(closure)
        except BaseException:
            self._abandon_step()  # an interrupted run must not keep the leading point as its model
            raise

    def _take_turn(self, closure: Callable[[], Any] | None) -> Any:
        if self._half_step == EVALUATING:
            raise InputError(
                "step() was called after eval(), or from a checkpoint saved after it, so these "
                "gradients are not the leading point's. Call optimizer.train() before the batch"
            )
        loss = None if closure is None else call_once(closure, self._params())
        if not self._unscale():
            return loss  # an overflow leaves the turn to the next batch
        self._prepare()
        if self._half_step == AT_BASE:
            self._explore(AT_LEADING)
            return loss
        updating = {param for param in self._params() if param.grad is not None}
        if updating and self._explored and updating.isdisjoint(self._explored):
            raise InputError(
                "step(): none of the parameters that explored has a gradient now, so they would "
                "never be updated. Compute all players' gradients before each step()"
            )
        self._update()
        return loss

    @cached_property
    def _guard(self) -> ClosureGuard:
        return ClosureGuard()

    def _closure_step(self, closure: Callable[[], Any]) -> Any:
        if self._half_step:
            loss = torch.enable_grad()(closure)()
        else:
            loss = self._guard.call_twice(closure, self._params(), self.extrapolation)
        self._finish_step()
        return loss

    def extrapolation(self) -> None:
        """Remember the base point, and move to the leading point along the present gradients."""
        if takes_turns(self.param_groups):
            raise InputError(
                "extrapolation() has no place in the one-gradient form, which one_gradient=True or "
                "an earlier step() by itself has chosen. Call step() after each gradient"
            )
        if self._half_step:
            raise InputError(
                "extrapolation() was called twice; call step() after each one. Where a trainer "
                "decides when to step, build the optimizer with one_gradient=True and drop the call"
            )
        self._prepare()
        if not self._unscale():
            self._set_half_step(OVERFLOWED)
        elif self._under_scaler:
            self._save_moments()
            self._explore(SCALED)
        else:
            self._explore(PLAIN)

    def _finish_step(self) -> None:
        if self._under_scaler and self._half_step == PLAIN:
            raise InputError(
                "extrapolation() ran outside the GradScaler; call scaler.step(optimizer, "
                "extrapolate=True) in its place, or drop it and build with one_gradient=True"
            )
        self._prepare()
        if self._half_step == OVERFLOWED or not self._unscale():
            self._undo_moments()
            self._abandon_step()
        else:
            self._update()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Has GradScaler call step() on an overflow too, with `found_inf` and `grad_scale` set.

        A loop that pairs the half-steps needs that. Taking turns does not, and Lightning would
        refuse to clip.
        """
        return not takes_turns(self.param_groups)

    @property
    def _under_scaler(self) -> bool:
        return hasattr(self, "found_inf")

    @torch.no_grad()
    def _unscale(self) -> bool:
        """Take GradScaler's factor, if any, out of the gradients. False if they overflowed."""
        if getattr(self, "found_inf", False):
            return False
        if (scale := getattr(self, "grad_scale", None)) is not None:
            for _, params in self._with_gradients():
                foreach.div_(gradients(params), float(scale))
        return True

    def _save_moments(self) -> None:
        for param in self._with_bases():
            state = self.state[param]
            state["undo"] = {key: deepcopy(state[key]) for key in ADAM_KEYS if key in state}

    def _undo_moments(self) -> None:
        for param in self._with_bases():
            if "undo" in (state := self.state[param]):
                for key in ADAM_KEYS:
                    state.pop(key, None)
                state.update(state["undo"])

    def _end_step(self, returning: Iterable[Tensor]) -> None:
        super()._end_step(returning)
        for param in self._params():
            self.state.get(param, {}).pop("undo", None)


class DSEG(Extragradient):
    """Double-stepsize extragradient (Hsieh et al., 2020).

        leading = x - explore_lr * V(x)
        x_next  = x - lr * V(leading)

    V is the gradient, negated where `maximize` is set, plus weight_decay * x. A constraint
    projects both points. With `one_gradient=True`, the calls of `step()` make the two half-steps in
    turn, and any loop will do. Otherwise call `step(closure)`, or `extrapolation()` then `step()`,
    with a fresh batch for each half-step.
    """

    _method = "DSEG"


class ExtraAdam(AdamDirection, Extragradient):
    """`DSEG` along Adam's direction. The gradients of both half-steps enter the moments."""

    _method = "ExtraAdam"
