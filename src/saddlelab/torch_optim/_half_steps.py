"""Extragradient's two half-steps, and the record of which one comes next."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._base import Group, State, TwoStepsizes
from saddlelab.torch_optim._caches import forget_copies
from saddlelab.torch_optim._constraints import project
from saddlelab.torch_optim._tensors import assign_sum, batches, copy, foreach

# Where the step stands. Checkpoints hold these words, as the first group's `half_step`.
# In the closure and extrapolation() forms: None between steps, or how the first half went.
PLAIN, SCALED, OVERFLOWED = "plain", "scaled", "overflowed"
# In the one-gradient form. While evaluating, the model and each state's `base` have traded places.
AT_BASE, AT_LEADING, EVALUATING = "base", "leading", "evaluating"


def takes_turns(groups: list[Group]) -> bool:
    """Whether each step() is a half-step. The groups say it, since any wrapper shows them."""
    return groups[0].get("half_step") in (AT_BASE, AT_LEADING, EVALUATING)


class HalfSteps(TwoStepsizes):
    # Those that have left their base. It is not saved, as every base is valid during a step.
    _explored: list[Tensor] | None = None

    def _choose_form(self, one_gradient: bool) -> None:
        self._set_half_step(AT_BASE if one_gradient else None)

    @property
    def _half_step(self) -> str | None:
        return self.param_groups[0].get("half_step")

    def _set_half_step(self, value: str | None) -> None:
        self.param_groups[0]["half_step"] = value

    @property
    def at_leading_point(self) -> bool:
        """Whether the model now holds the leading point, and not the base point."""
        return self._half_step in (PLAIN, SCALED, AT_LEADING)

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
        self._set_half_step(AT_BASE if takes_turns(self.param_groups) else None)
        self._explored = None
        torch.clear_autocast_cache()

    def eval(self) -> None:
        """Put the base point in the model, to evaluate or save it, until `train()`."""
        if self._half_step == AT_LEADING:
            self._trade_places(EVALUATING)
        elif self.at_leading_point:
            raise InputError("eval() was called between extrapolation() and step()")

    def train(self) -> None:
        """Undo `eval()`, exactly."""
        if self._half_step == EVALUATING:
            self._trade_places(AT_LEADING)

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
            self._set_half_step(AT_LEADING if self.at_leading_point else AT_BASE)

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
