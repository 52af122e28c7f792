"""Adam's direction, to stand in for the field in either rule."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._base import Group, State, TwoStepsizes, check_setting
from saddlelab.torch_optim._constraints import Constraint
from saddlelab.torch_optim._tensors import as_real, foreach, unsharded

_MOMENTS = ("exp_avg", "exp_avg_sq")
ADAM_KEYS = ("step", *_MOMENTS)


def _moment_type(param: Tensor) -> torch.dtype:
    """In float16, eps and the square of a small gradient are both 0."""
    return torch.float32 if param.dtype == torch.float16 else param.dtype


class AdamDirection(TwoStepsizes):
    """Replaces V by m / (sqrt(v) + eps), bias-corrected by the count of gradients seen."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        explore_lr: float | Tensor | None = None,
        *,
        betas: tuple[float | Tensor, float | Tensor] = (0.5, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        maximize: bool = False,
        constraint: Constraint | None = None,
        one_gradient: bool = False,
    ) -> None:
        self._direction_settings = {"betas": betas, "eps": eps}
        super().__init__(
            params,
            lr,
            explore_lr,
            weight_decay=weight_decay,
            maximize=maximize,
            constraint=constraint,
            one_gradient=one_gradient,
        )

    def _check_settings(self, group: Group) -> None:
        super()._check_settings(group)
        betas = group["betas"]
        if not hasattr(betas, "__len__") or len(betas) != 2:
            raise InputError(f"betas: must be a pair of numbers, not {betas!r}")
        check_setting("betas", betas[0], above=-1, below=1)
        check_setting("betas", betas[1], below=1)
        check_setting("eps", group["eps"])

    def _after_loading(self, saved: dict[str, Any], former_groups: list[Group]) -> None:
        super()._after_loading(saved, former_groups)
        for group, saved_group in zip(self.param_groups, saved["param_groups"], strict=True):
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                # torch has rounded the moments to the parameter's type.
                for key in saved["state"].get(index, {}).keys() & _MOMENTS:
                    moment = saved["state"][index][key]
                    self.state[param][key] = moment.to(param.device, _moment_type(param))

    def _allocate(self, param: Tensor, state: State) -> None:
        super()._allocate(param, state)
        if "step" not in state:
            state["step"] = 0
            for key in _MOMENTS:
                state[key] = torch.zeros_like(param, dtype=_moment_type(param))

    def _direction(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        field, sign = super()._direction(group, params)
        beta1, beta2 = map(float, group["betas"])
        states = [self.state[param] for param in params]
        for state in states:
            state["step"] += 1
        field = as_real(field)
        means = as_real([state["exp_avg"] for state in states])
        squares = as_real([state["exp_avg_sq"] for state in states])
        foreach.mul_(means, beta1)
        foreach.add_(means, field, alpha=sign * (1 - beta1))
        foreach.mul_(squares, beta2)
        foreach.addcmul_(squares, field, field, value=1 - beta2)

        if group.get("constraint") == "simplex":
            # With a scale for each entry, the projected step would stand still at wrong points.
            squares = [unsharded(square).mean(-1, keepdim=True) for square in squares]
        roots = foreach.div(squares, [1 - beta2 ** int(state["step"]) for state in states])
        foreach.sqrt_(roots)
        foreach.add_(roots, float(group["eps"]))
        direction = foreach.div(means, [1 - beta1 ** int(state["step"]) for state in states])
        foreach.div_(direction, roots)
        if params[0].is_complex():
            return [torch.view_as_complex(pairs) for pairs in direction], 1.0
        return list(direction), 1.0
