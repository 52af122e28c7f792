"""DSEG and ExtraAdam: two half-steps, and the three forms in which a loop can ask for them."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._adam import ADAM_KEYS, AdamDirection
from saddlelab.torch_optim._base import Group, State, TwoStepsizes
from saddlelab.torch_optim._closures import ClosureGuard, call_once
from saddlelab.torch_optim._constraints import project
from saddlelab.torch_optim._tensors import (
    assign_sum,
    batches,
    copy,
    foreach,
    forget_copies,
    gradients,
)

# Where the step stands. Checkpoints hold these words, as the first group's `half_step`.
# In the closure and extrapolation() forms: None between steps, or how the first half went.
_PLAIN, _SCALED, _OVERFLOWED = "plain", "scaled", "overflowed"
# In the one-gradient form. While evaluating, the model and each state's `base` have traded places.
_AT_BASE, _AT_LEADING, _EVALUATING = "base", "leading", "evaluating"


def takes_turns(groups: list[Group]) -> bool:
    """Whether each step() is a half-step. The groups say it, since any wrapper shows them."""
    return groups[0].get("half_step") in (_AT_BASE, _AT_LEADING, _EVALUATING)


class Extragradient(TwoStepsizes):
    # Those that have left their base. It is not saved, as every base is valid during a step.
    _explored: list[Tensor] | None = None

    def _choose_form(self, one_gradient: bool) -> None:
        self._set_half_step(_AT_BASE if one_gradient else None)

    @property
    def _half_step(self) -> str | None:
        return self.param_groups[0].get("half_step")

    def _set_half_step(self, value: str | None) -> None:
        self.param_groups[0]["half_step"] = value

    @property
    def at_leading_point(self) -> bool:
        """Whether the model now holds the leading point, and not the base point."""
        return self._half_step in (_PLAIN, _SCALED, _AT_LEADING)

    def step(self, closure: Callable[[], Any] | None = None, *, extrapolate: bool = False) -> Any:
        """In the one-gradient form, make the next half-step. Otherwise finish a whole step.

        A closure clears and computes the gradients. It is called for each half-step to be made, and
        its first result is returned. `extrapolate=True` is how `GradScaler.step` reaches
        `extrapolation()`. With neither, nor an `extrapolation()` before it, the call puts the
        optimizer in the one-gradient form.

        A closure must compute the whole gradient. It is refused, with the model at its base point,
        if it computes none, covers fewer batches than the trainer accumulates, or adds to gradients
        from before the step. Under FSDP2 that last mistake goes unnoticed.

        When a `GradScaler` drives both halves, an overflow in either skips the whole step, and
        leaves Adam's moments as they were. In the one-gradient form, a skipped call leaves the turn
        to the next batch.
        """
        if extrapolate:
            loss = None if closure is None else torch.enable_grad()(closure)()
            self.extrapolation()
            return loss
        if closure is None and self._allocate_if_probed():
            return None
        if closure is None and self._half_step is None:
            self._set_half_step(_AT_BASE)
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
        if self._half_step == _EVALUATING:
            raise InputError(
                "step() was called after eval(), or from a checkpoint saved after it, so these "
                "gradients are not the leading point's. Call optimizer.train() before the batch"
            )
        loss = None if closure is None else call_once(closure, self._params())
        if not self._unscale():
            return loss  # an overflow leaves the turn to the next batch
        self._prepare()
        if self._half_step == _AT_BASE:
            self._explore(_AT_LEADING)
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
            self._set_half_step(_OVERFLOWED)
        elif self._under_scaler:
            self._save_moments()
            self._explore(_SCALED)
        else:
            self._explore(_PLAIN)

    def _finish_step(self) -> None:
        if self._under_scaler and self._half_step == _PLAIN:
            raise InputError(
                "extrapolation() ran outside the GradScaler; call scaler.step(optimizer, "
                "extrapolate=True) in its place, or drop it and build with one_gradient=True"
            )
        self._prepare()
        if self._half_step == _OVERFLOWED or not self._unscale():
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

    def _allocate(self, param: Tensor, state: State) -> None:
        super()._allocate(param, state)
        if "base" not in state:
            state["base"] = param.detach().clone()  # reused: fresh memory is slow to touch

    def _bases(self, params: list[Tensor]) -> list[Tensor]:
        return [self.state[param]["base"] for param in params]

    def _with_bases(self) -> list[Tensor]:
        return [param for param in self._params() if "base" in self.state.get(param, {})]

    def _away(self) -> list[Tensor]:
        return self._with_bases() if self._explored is None else self._explored

    @torch.no_grad()
    def _explore(self, half_step: str) -> None:
        for params in batches(self._with_bases()):
            copy(self._bases(params), params)
        self._set_half_step(half_step)
        self._explored = [param for param in self._params() if param.grad is not None]
        for group, params in self._with_gradients():
            direction, sign = self._direction(group, params)
            foreach.add_(params, direction, alpha=-sign * float(group["explore_lr"]))
            _constrain(group, params)
        torch.clear_autocast_cache()  # or the next forward pass would see the former weights

    @torch.no_grad()
    def _update(self) -> None:
        for group, params in self._with_gradients():
            # Taken before the move, so that weight decay acts at the leading point.
            direction, sign = self._direction(group, params)
            assign_sum(params, self._bases(params), direction, -sign * float(group["lr"]))
            _constrain(group, params)
        self._end_step(returning=[param for param in self._away() if param.grad is None])

    def _abandon_step(self) -> None:
        self._end_step(returning=self._away() if self.at_leading_point else [])

    @torch.no_grad()
    def _end_step(self, returning: Iterable[Tensor]) -> None:
        for params in batches(returning):
            copy(params, self._bases(params))
        self._set_half_step(_AT_BASE if takes_turns(self.param_groups) else None)
        self._explored = None
        for param in self._params():
            self.state.get(param, {}).pop("undo", None)
        torch.clear_autocast_cache()

    def eval(self) -> None:
        """Put the base point in the model, to evaluate or save it, until `train()`."""
        if self._half_step == _AT_LEADING:
            self._trade_places(_EVALUATING)
        elif self.at_leading_point:
            raise InputError("eval() was called between extrapolation() and step()")

    def train(self) -> None:
        """Undo `eval()`, exactly."""
        if self._half_step == _EVALUATING:
            self._trade_places(_AT_LEADING)

    @torch.no_grad()
    def _trade_places(self, half_step: str) -> None:
        for params in batches(self._with_bases()):
            held = [param.clone() for param in params]
            copy(params, self._bases(params))
            copy(self._bases(params), held)
        self._set_half_step(half_step)
        forget_copies(self._params())

    def _after_loading(self, saved: dict[str, Any], former_groups: list[Group]) -> None:
        super()._after_loading(saved, former_groups)
        # The loop that needs the one-gradient form may not be the one that saved the checkpoint.
        if takes_turns(former_groups) and not takes_turns(self.param_groups):
            self._set_half_step(_AT_LEADING if self.at_leading_point else _AT_BASE)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_half_step(self._half_step)
        self._explored = None
        # Format 1 marked the parameters that had explored. The others' bases are out of date.
        params = self._with_bases()
        marks = [self.state[param].pop("extrapolated", False) for param in params]
        if any(marks):
            for param, marked in zip(params, marks, strict=True):
                if not marked:
                    del self.state[param]["base"]


def _constrain(group: Group, params: list[Tensor]) -> None:
    if constraint := group.get("constraint"):
        for param in params:
            param.copy_(project(param, constraint))


class DSEG(Extragradient):
    """Double-stepsize extragradient (Hsieh et al., 2020).

        leading = x - explore_lr * V(x)
        x_next  = x - lr * V(leading)

    V is the gradient, negated where `maximize` is set, plus weight_decay * x. A constraint projects
    both points. With `one_gradient=True`, the calls of `step()` make the two half-steps in turn,
    and any loop will do. Otherwise call `step(closure)`, or `extrapolation()` then `step()`, with a
    fresh batch for each half-step.

    It keeps one extra copy of the parameters. A parameter with no gradient in the second half
    returns to its base point. BatchNorm's running statistics count both halves. To count only the
    first, clone `model.buffers()` before the second forward pass, and copy them back after its
    backward pass.
    """

    _method = "DSEG"


class ExtraAdam(AdamDirection, Extragradient):
    """`DSEG` along Adam's direction. The gradients of both half-steps enter the moments."""

    _method = "ExtraAdam"
