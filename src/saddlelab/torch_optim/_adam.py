"""Adam's direction, to stand in for the field in either rule."""

import torch
from torch import Tensor

from saddlelab.errors import InputError, check_number
from saddlelab.private_names import torch_foreach
from saddlelab.torch_optim._base import Group, TwoStepsizes

foreach = torch_foreach()

MOMENT_KEYS = ("step", "exp_avg", "exp_avg_sq")


class AdamDirection(TwoStepsizes):
    """Replaces V by m / (sqrt(v) + eps), bias-corrected by the count of gradients seen."""

    def _check_settings(self, group: Group) -> None:
        super()._check_settings(group)
        betas = group["betas"]
        if not hasattr(betas, "__len__") or len(betas) != 2:
            raise InputError(f"betas: must be a pair of numbers, not {betas!r}")
        for beta in betas:
            check_number("betas", beta, at_least=0, below=1)
        check_number("eps", group["eps"], above=0)

    def _direction(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        field, sign = super()._direction(group, params)
        beta1, beta2 = group["betas"]
        states = [self.state[param] for param in params]
        for param, state in zip(params, states, strict=True):
            if "step" not in state:
                state["exp_avg"] = torch.zeros_like(param)
                state["exp_avg_sq"] = torch.zeros_like(param)
            state["step"] = state.get("step", 0) + 1
        means = [state["exp_avg"] for state in states]
        squares = [state["exp_avg_sq"] for state in states]
        foreach.mul_(means, beta1)
        foreach.add_(means, field, alpha=sign * (1 - beta1))
        foreach.mul_(squares, beta2)
        foreach.addcmul_(squares, field, field, value=1 - beta2)

        roots = foreach.div(squares, [1 - beta2 ** state["step"] for state in states])
        foreach.sqrt_(roots)
        foreach.add_(roots, group["eps"])
        direction = foreach.div(means, [1 - beta1 ** state["step"] for state in states])
        foreach.div_(direction, roots)
        return list(direction), 1.0
