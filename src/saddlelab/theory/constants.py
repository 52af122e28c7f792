"""What a problem alone decides: the Jacobian at a solution, and the statistical floor."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from saddlelab.core.arrays import Array, as_vector
from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.problems.analytic.affine import Affine


class JacobianTest(NamedTuple):
    invertible: bool
    tau: float  # the smallest singular value: the error bound's constant near the solution
    eigenvalues: np.ndarray


def jacobian_test(problem: Problem, point: Array | None = None) -> JacobianTest:
    """Proposition 2: where the Jacobian at a solution is invertible, the error bound holds nearby.

    `point` defaults to the solution that the problem knows.
    """
    if point is None and problem.facts.solution is None:
        raise InputError(f"point: {problem.name} does not know a solution, so give one")
    at = as_vector("point", problem.facts.solution if point is None else point, problem.start)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: problem.scale * problem.operator.field(x[None, None])[0, 0], at
    )
    values = torch.linalg.svdvals(jacobian)
    invertible = bool(values[-1] > 1e-8 * values[0])
    return JacobianTest(invertible, float(values[-1]), torch.linalg.eigvals(jacobian).numpy())


@lru_cache(maxsize=8)
def has_invertible_jacobian(problem: Problem) -> bool:
    if problem.facts.spectrum:
        return len(problem.facts.spectrum.values) == len(problem.start)
    return problem.facts.solution is not None and jacobian_test(problem).invertible


def statistical_floor(problem: Problem, calls: Any) -> Any:
    """The E dist² of solving M x + v = 0 with v averaged over so many oracle calls.

    Under Gaussian noise, no method with fresh samples does better in the long run. Under another
    law, a rule that is not linear in its answers may. None unless the problem is affine, with
    additive noise of finite variance.
    """
    if not isinstance(problem, Affine) or not (problem.facts.spectrum and problem.facts.variance):
        return None
    noise, values = problem.sampler, problem.spectrum.values
    # Only `planar` has noise on part of its coordinates, and its singular values are equal.
    share = noise.noisy / noise.size
    return noise.sigma**2 * share * float(values.pow(-2).sum()) / calls
