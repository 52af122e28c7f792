"""The optimistic rule, in its plain and Adam forms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._adam import AdamDirection
from saddlelab.torch_optim._base import Group, State, TwoStepsizes
from saddlelab.torch_optim._constraints import Constraint, project
from saddlelab.torch_optim._tensors import copy, foreach, forget_copies

_NO_STEP_YET = -1.0  # in a parameter's state, in place of its last explore_lr


class Optimistic(TwoStepsizes):
    _at_residual = False

    def _allocate(self, param: Tensor, state: State) -> None:
        super()._allocate(param, state)
        if "previous" not in state:
            state.update(previous=torch.zeros_like(param), explore_lr=_NO_STEP_YET)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one update. A closure, if given, is called once and its result returned."""
        if self._at_residual:
            raise InputError("step() was called inside residual(), which is for evaluation only")
        loss = None if closure is None else torch.enable_grad()(closure)()
        if not self._allocate_if_probed():
            self._prepare()
            for group, params in self._with_gradients():
                self._update(group, params)
            torch.clear_autocast_cache()
        return loss

    @torch.no_grad()
    def _update(self, group: Group, params: list[Tensor]) -> None:
        eta, gamma = float(group["lr"]), float(group["explore_lr"])
        constraint = group.get("constraint")
        direction, sign = self._direction(group, params)
        previous = [self.state[param]["previous"] for param in params]
        for param, field in zip(params, direction, strict=True):
            state = self.state[param]
            if state["explore_lr"] == _NO_STEP_YET:
                state["previous"].copy_(sign * field)  # a zero here would make the first step jump
                if constraint:
                    _look_ahead(param, state["previous"], gamma, constraint)
            # The residual needs this step's value, which a scheduler is about to replace.
            state["explore_lr"] = gamma
        # The difference first: it is small, and lr may be far below explore_lr.
        foreach.add_(previous, direction, alpha=-sign)
        foreach.add_(params, previous, alpha=gamma)
        foreach.add_(params, direction, alpha=-sign * eta)
        copy(previous, direction)
        if sign < 0:
            foreach.neg_(previous)
        if constraint:
            for param, field in zip(params, previous, strict=True):
                residual = project(param + gamma * field, constraint)
                param.copy_(_look_ahead(residual, field, gamma, constraint))

    @contextmanager
    def residual(self) -> Iterator[None]:
        """Put the residual iterate in the model, and the training iterate back on leaving."""
        if self._at_residual:
            yield
            return
        constraints = {
            param: group.get("constraint")
            for group in self.param_groups
            for param in group["params"]
            if self.state.get(param, {}).get("explore_lr", _NO_STEP_YET) != _NO_STEP_YET
        }
        # A copy, since adding and then subtracting would round, and so change the run.
        saved = {param: param.detach().clone() for param in constraints}
        self._at_residual = True
        try:
            with torch.no_grad():
                for param, constraint in constraints.items():
                    state = self.state[param]
                    param.add_(state["previous"], alpha=state["explore_lr"])
                    if constraint:  # rounding may have left the set
                        param.copy_(project(param, constraint))
            forget_copies(saved)
            yield
        finally:
            with torch.no_grad():
                for param, value in saved.items():
                    param.copy_(value)
            forget_copies(saved)
            self._at_residual = False


def _look_ahead(point: Tensor, field: Tensor, gamma: float, constraint: Constraint) -> Tensor:
    """The projection of point - gamma * field. The field is cut to the part that leads there."""
    ahead = project(point - gamma * field, constraint)
    if gamma:
        field.copy_((point - ahead) / gamma)
    return ahead


class OptimisticGradient(Optimistic):
    """Generalised optimistic gradient (Mokhtari et al., 2020; Hsieh et al., 2020).

        x_next   = x - lr * V(x) - explore_lr * (V(x) - previous V)
        residual = x_next + explore_lr * V(x)

    V is the gradient, negated where `maximize` is set, plus weight_decay * x. The first V is its
    own predecessor. Under noise it is the residual that converges: see `residual()`. A constraint
    projects the residual, and then x_next = residual - explore_lr * V(x).

    The engine's `og` makes one extra call at the start instead, so under noise their first steps
    differ.
    """

    _method = "OptimisticGradient"


class OptimisticAdam(AdamDirection, Optimistic):
    """`OptimisticGradient` with Adam's direction in place of V, in the residual too."""

    _method = "OptimisticAdam"
