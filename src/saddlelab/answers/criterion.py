"""What `tol` means on a problem."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.problem import Problem
from saddlelab.core.sizes import MOST_COORDINATES
from saddlelab.engine.plan import Plan
from saddlelab.game.operator import GameOperator

GAP, RESIDUAL, HALF_WIDTH = "gap", "residual", "half-width"


class Criterion(NamedTuple):
    measure: str  # what must be at most `tol`
    noisy: bool
    obstacle: str = ""  # why it cannot be measured at all


@torch.no_grad()
def criterion_of(problem: Problem, plan: Plan) -> Criterion:
    placed = problem.to(torch.device(plan.device or problem.start.device), plan.torch_dtype)
    operator, facts, size = placed.operator, problem.facts, len(problem.start)
    game = operator if isinstance(operator, GameOperator) else None
    x, declared = _near_the_start(placed), facts.variance != 0 or facts.kappa
    noisy = bool(operator.sampler.width and declared) or bool(game and game.is_random(x))
    if hasattr(problem.operator, "bounds"):
        return Criterion(GAP, noisy)
    if not noisy:
        return Criterion(RESIDUAL, noisy)
    if problem.domain.constrained or problem.hints.by_residual:
        unknown = "under constraints it needs the field without noise, and this game only samples"
        return Criterion(RESIDUAL, noisy, unknown if game and game.is_random(x) else "")
    obstacles = {
        f"intervals need the Jacobian, and {size:,} coordinates are over the limit of "
        f"{MOST_COORDINATES:,}": size > MOST_COORDINATES,
        "intervals need independent samples, not a Markov chain": game and game.sampler.chain,
        "intervals need a fixed field, and each call changes the players' buffers": game
        and game.trains_buffers(x),
    }
    return Criterion(HALF_WIDTH, noisy, next((why for why, met in obstacles.items() if met), ""))


def _near_the_start(problem: Problem) -> Tensor:
    """Weights that are all 0 could hide dropout."""
    shift = np.random.default_rng(0).standard_normal(len(problem.start)) / 100
    return problem.domain.project((problem.start + torch.from_numpy(shift).to(problem.start))[None])
