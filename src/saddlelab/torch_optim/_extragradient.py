"""The extragradient rule, in its plain and Adam forms."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from saddlelab.errors import InputError
from saddlelab.private_names import torch_foreach
from saddlelab.torch_optim._adam import MOMENT_KEYS, AdamDirection
from saddlelab.torch_optim._base import TwoStepsizes, batches, gradients
from saddlelab.torch_optim._memory import trade_memory

foreach = torch_foreach()

# How the first half of the step under way went. Checkpoints hold these words.
_PLAIN, _SCALED, _OVERFLOWED = "plain", "scaled", "overflowed"


class Extragradient(TwoStepsizes):
    # Otherwise GradScaler would not call step() on an overflow, stranding the model at the leading
    # point. With this it sets `found_inf` and `grad_scale` on the optimizer for the call.
    _step_supports_amp_scaling = True

    @property
    def _half_step(self) -> str | None:
        return self.param_groups[0].get("half_step")

    def _set_half_step(self, value: str | None) -> None:
        self.param_groups[0]["half_step"] = value

    @property
    def _under_scaler(self) -> bool:
        return hasattr(self, "found_inf")

    @torch.no_grad()
    def extrapolation(self) -> None:
        """Remember the base point, and move to the leading point along the present gradients."""
        if self._half_step:
            raise InputError("extrapolation() was called twice; call step() after each one")
        self._check_gradients()
        if not self._unscale():
            self._set_half_step(_OVERFLOWED)
            return
        self._set_half_step(_SCALED if self._under_scaler else _PLAIN)
        for group, params in self._with_gradients():
            if self._half_step == _SCALED:
                self._save_moments(params)
            direction, sign = self._direction(group, params)
            self._move_to_leading(params, direction, -sign * group["explore_lr"])

    def _move_to_leading(self, params: list[Tensor], direction: list[Tensor], size: float) -> None:
        states = [self.state[param] for param in params]
        for param, state in zip(params, states, strict=True):
            if "base" not in state:
                state["base"] = torch.empty_like(param)  # reused: fresh memory is slow to touch
        if not params[0].is_cpu:
            foreach.copy_([state["base"] for state in states], params)
            for state in states:
                state["extrapolated"] = True
            foreach.add_(params, direction, alpha=size)
            return
        # On the CPU foreach is only a loop, and the time goes on passes over memory.
        for param, state, field in zip(params, states, direction, strict=True):
            if not trade_memory(param, state["base"]):
                state["base"].copy_(param)
            state["extrapolated"] = True
            torch.add(state["base"], field, alpha=size, out=param)

    def step(self, closure: Callable[[], Any] | None = None, *, extrapolate: bool = False) -> Any:
        """Update the base point along the gradients at the leading point.

        A closure clears and computes the gradients. It is called for each half-step still to be
        made, and its first result is returned. `extrapolate=True` makes only the first half-step:
        it is how `GradScaler.step` reaches `extrapolation()`.
        """
        if closure is None:
            return self.extrapolation() if extrapolate else self._update()
        evaluate = torch.enable_grad()(closure)
        loss = evaluate()
        if extrapolate:
            self.extrapolation()
            return loss
        try:
            if not self._half_step:
                self.extrapolation()
                evaluate()
            self._update()
        except BaseException:
            self._finish()  # an interrupted run must not keep the leading point as its model
            raise
        return loss

    @torch.no_grad()
    def _update(self) -> None:
        if not self._half_step:
            raise InputError("step() needs a closure, or a call to extrapolation() before it")
        if self._under_scaler and self._half_step == _PLAIN:
            raise InputError(
                "extrapolation() ran outside the GradScaler; "
                "call scaler.step(optimizer, extrapolate=True) in its place"
            )
        self._check_gradients()
        if self._half_step == _OVERFLOWED or not self._unscale():
            self._undo_moments()
        else:
            for group, params in self._with_gradients():
                # Taken before the move, so that weight decay acts at the leading point.
                direction, sign = self._direction(group, params)
                self._move_from_base(params, direction, -sign * group["lr"])
        self._finish()

    def _move_from_base(self, params: list[Tensor], direction: list[Tensor], size: float) -> None:
        if not params[0].is_cpu:
            self._return_to_base(params)
            foreach.add_(params, direction, alpha=size)
            return
        for param, field in zip(params, direction, strict=True):
            state = self.state[param]
            if state.pop("extrapolated", False) and not trade_memory(param, state["base"]):
                torch.add(state["base"], field, alpha=size, out=param)
            else:
                param.add_(field, alpha=size)

    def _unscale(self) -> bool:
        """Take GradScaler's factor, if any, out of the gradients. False if they overflowed."""
        if getattr(self, "found_inf", False):
            return False
        scale = getattr(self, "grad_scale", None)
        if scale is not None:
            factor = float(scale)
            for _, params in self._with_gradients():
                foreach.div_(gradients(params), factor)
        return True

    def _save_moments(self, params: list[Tensor]) -> None:
        for param in params:
            state = self.state[param]
            state["undo"] = {key: deepcopy(state[key]) for key in MOMENT_KEYS if key in state}

    def _return_to_base(self, params: list[Tensor]) -> None:
        away = [param for param in params if self.state[param].pop("extrapolated", False)]
        if away:
            foreach.copy_(away, [self.state[param]["base"] for param in away])

    def _undo_moments(self) -> None:
        for state in self.state.values():
            if "undo" in state:
                for key in MOMENT_KEYS:
                    state.pop(key, None)
                state.update(state["undo"])

    @torch.no_grad()
    def _finish(self) -> None:
        """End the step. Whatever got no update goes back to its base point."""
        for params in batches([p for p, state in self.state.items() if "extrapolated" in state]):
            self._return_to_base(params)
        for state in self.state.values():
            state.pop("undo", None)
        self._set_half_step(None)


class DSEG(Extragradient):
    """Double-stepsize extragradient (Hsieh et al., 2020).

        leading = x - explore_lr * V(x)
        x_next  = x - lr * V(leading)

    V is the gradient, negated where `maximize` is set, plus weight_decay * x. Call
    `step(closure)`, or `extrapolation()` then `step()`, with a fresh batch for each half-step.
    """

    _method = "DSEG"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        explore_lr: float,
        *,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, lr=lr, explore_lr=explore_lr, weight_decay=weight_decay, maximize=maximize
        )


class ExtraAdam(AdamDirection, Extragradient):
    """`DSEG` along Adam's direction. The gradients of both half-steps enter the moments."""

    _method = "ExtraAdam"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        explore_lr: float,
        *,
        betas: tuple[float, float] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            explore_lr=explore_lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            maximize=maximize,
        )
