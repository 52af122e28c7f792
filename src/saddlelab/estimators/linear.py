"""A linear model, trained on all of a task's rows by the method of multipliers."""

from collections.abc import Iterator
from functools import cache
from itertools import count

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from saddlelab.estimators.stopping import Iterate
from saddlelab.problems.tasks.task import Task

_STEPS_A_ROUND = 20
_STIFFNESS = 20.0  # shared among a group's terms
_pools = cache(ThreadpoolController)


def linear_iterates(task: Task, tol: float) -> Iterator[Iterate]:
    """In each round, L-BFGS lowers the loss against multipliers that answer at once.

    They answer to the smooth terms, plus an `offset` that learns how far those are from the true
    ones. So it has the task's equilibria, and a line search can find them.
    """
    rows, x, multipliers = task.training, task.start_of_model, task.first_multipliers()
    stiffness = _STIFFNESS * len(task.groups) / max(len(multipliers), 1)
    offset = torch.zeros_like(multipliers)

    def answer(smooth: Tensor) -> Tensor:
        return task.project(multipliers + stiffness * (smooth.detach() + offset))

    def augmented(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores, gradient = task.score(weights := torch.tensor(values), rows)
        loss, smooth, _ = task.terms(scores.requires_grad_(), rows)
        moved = answer(smooth)
        value = (
            loss + moved @ (smooth + offset) - (moved - multipliers).square().sum() / 2 / stiffness
        )
        slope = gradient(*torch.autograd.grad(value, scores)) + task.penalty * weights
        return float(value.detach() + task.decay(weights)), slope.numpy()

    for done in count(1):
        with _pools().limit(limits=1, user_api="blas"):  # or its idle threads fight with torch's
            options = {"maxiter": _STEPS_A_ROUND, "gtol": tol / 100, "ftol": tol / 1e6}
            fit = minimize(augmented, x.numpy(), jac=True, method="L-BFGS-B", options=options)
        scores = task.score(x := torch.tensor(fit.x), rows)[0]
        _, smooth, true = task.terms(scores, rows)
        multipliers = answer(smooth)
        offset = offset.lerp(true - smooth, min(0.5, 4 / done))
        yield Iterate(scores, multipliers, float(task.decay(x)), x)
