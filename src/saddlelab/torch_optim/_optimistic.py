"""The optimistic rule, in its plain and Adam forms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from saddlelab.errors import InputError
from saddlelab.private_names import torch_foreach
from saddlelab.torch_optim._adam import AdamDirection
from saddlelab.torch_optim._base import Group, TwoStepsizes

foreach = torch_foreach()


class Optimistic(TwoStepsizes):
    _at_residual = False

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one update. A closure, if given, is called once and its result returned."""
        if self._at_residual:
            raise InputError("step() was called inside residual(), which is for evaluation only")
        loss = None if closure is None else torch.enable_grad()(closure)()
        self._check_gradients()
        for group, params in self._with_gradients():
            self._update(group, params)
        return loss

    @torch.no_grad()
    def _update(self, group: Group, params: list[Tensor]) -> None:
        eta, gamma = group["lr"], group["explore_lr"]
        direction, sign = self._direction(group, params)
        for param, field in zip(params, direction, strict=True):
            state = self.state[param]
            if "previous" not in state:
                state["previous"] = sign * field  # a zero here would make the first step jump
            # The residual needs this step's value, which a scheduler is about to replace.
            state["explore_lr"] = gamma
        previous = [self.state[param]["previous"] for param in params]
        # The difference first: it is small, and lr may be far below explore_lr.
        foreach.add_(previous, direction, alpha=-sign)
        foreach.add_(params, previous, alpha=gamma)
        foreach.add_(params, direction, alpha=-sign * eta)
        foreach.copy_(previous, direction)
        if sign < 0:
            foreach.neg_(previous)

    @contextmanager
    def residual(self) -> Iterator[None]:
        """Put the residual iterate in the model, and the training iterate back on leaving."""
        if self._at_residual:
            yield
            return
        # A copy, since adding and then subtracting would round, and so change the run.
        saved = {p: p.detach().clone() for p, state in self.state.items() if "previous" in state}
        self._at_residual = True
        try:
            with torch.no_grad():
                for param in saved:
                    state = self.state[param]
                    param.add_(state["previous"], alpha=state["explore_lr"])
            yield
        finally:
            with torch.no_grad():
                for param, value in saved.items():
                    param.copy_(value)
            self._at_residual = False


class OptimisticGradient(Optimistic):
    """Generalised optimistic gradient (Mokhtari et al., 2020; Hsieh et al., 2020).

        x_next   = x - lr * V(x) - explore_lr * (V(x) - previous V)
        residual = x_next + explore_lr * V(x)

    V is the gradient, negated where `maximize` is set, plus weight_decay * x. The first V is its
    own predecessor. Under noise it is the residual that converges: see `residual()`.
    """

    _method = "OptimisticGradient"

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


class OptimisticAdam(AdamDirection, Optimistic):
    """`OptimisticGradient` with Adam's direction in place of V, in the residual too."""

    _method = "OptimisticAdam"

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
