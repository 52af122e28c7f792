"""A small noisy instance of every problem, for the tests that cover them all."""

from itertools import product

import numpy as np
import pytest

from saddlelab.core.registry import named_classes
from saddlelab.problems import (
    AUC,
    Affine,
    Bilinear,
    FairClassifier,
    FiniteSum,
    Forsaken,
    GameTree,
    GaussianGAN,
    GroupDRO,
    MatrixGame,
    Planar,
    Quadratic,
    Quartic,
    RobustLogistic,
    Sextic,
    WeakMinty,
)
from saddlelab.schedules import Power

# Stable for every method on every instance below, with the two stepsizes told apart.
GENTLE = Power(0.1, 0.03, 0.2, 0.7, 9.0)

_random = np.random.default_rng(0)
TABLE = {"x": _random.standard_normal(24), "group": [*"abc"] * 8, "y": _random.integers(2, size=24)}

# Between them: a rectangular coupling, a singular and shifted system, kappa and each noise law.
PROBLEMS = {
    problem.name: problem
    for problem in (
        Planar(),
        Bilinear([[1.0, 0.2, -0.4], [0.3, -1.1, 0.5]], noise="uniform", kappa=0.1),
        Affine([[0.2, 1, 0], [-1, 0.1, 0], [0, 0, 0]], [0.5, -0.3, 0], noise="student_t"),
        Quartic(dim=2, start=[0.4, -0.2, 0.1, 0.3], sigma=0.1),
        GaussianGAN(dim=2, batch=16),
        RobustLogistic([[0.1, 2, 0], [1, 1.5, 1], [-1, 0.3, 0], [2, -1, 1], [0, 0, 1]], batch=4),
        Sextic(sigma=0.1),
        FiniteSum(dim=2, components=3, curvature=0.2),
        WeakMinty(),
        Forsaken(),
        MatrixGame([[1.0, -0.5, 0.2], [-0.7, 0.9, 0.1]]),
        GameTree("kuhn_poker", sampling="external", batch=4),
        Quadratic(dim=2, curvature=0.2, imbalance=4, distance=1),
        GroupDRO(TABLE, batch=6),
        FairClassifier(TABLE, batch=6),
        AUC(TABLE, hidden=2, batch=6),
    )
}
OPTIMIZERS = {name: kind() for name, kind in named_classes("saddlelab.optimizers").items()}

every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def pairs(names, quick=None):
    """Each (problem, optimizer) of these names, unless the optimizer declines.

    With `quick`, all other pairs are integration tests.
    """
    return pytest.mark.parametrize(
        ("problem", "optimizer"),
        [
            pytest.param(
                PROBLEMS[problem],
                OPTIMIZERS[method],
                id=f"{problem}-{method}",
                marks=[pytest.mark.integration] if quick and (problem, method) not in quick else [],
            )
            for problem, method in dict.fromkeys(names)
            if not OPTIMIZERS[method].objection(PROBLEMS[problem])
        ],
    )


# For slower tests: every optimizer on a problem that it accepts, and two on every problem.
SOME_PAIRS = [
    *product(["finite_sum"], OPTIMIZERS),
    *product(["matrix_game"], ["mirror_prox", "omwu", "bc_seg", "alt_gda"]),
    *product(["matrix_game"], ["cfr_plus", "pcfr_plus", "dcfr", "mmd"]),
    *product(PROBLEMS, ["dseg", "og"]),
]
every_pair = pairs(product(PROBLEMS, OPTIMIZERS), quick=SOME_PAIRS)


def draw_samples(problem, count, seed=0):
    samples = np.empty((count, problem.operator.sampler.width))
    problem.operator.sampler.fill(
        np.random.default_rng(seed).spawn(problem.operator.sampler.generators), samples
    )
    return samples


def assert_same(ours, theirs, rtol=1e-9):
    """Two results agree in every curve, point and count."""
    assert (ours.status, ours.diverged_seeds) == (theirs.status, theirs.diverged_seeds)
    assert ours.jacobian_products == theirs.jacobian_products
    np.testing.assert_array_equal(ours.steps, theirs.steps)
    np.testing.assert_array_equal(ours.calls, theirs.calls)
    for output, metrics in theirs.curves.items():
        np.testing.assert_allclose(
            ours.points[output], theirs.points[output], rtol=rtol, atol=rtol * 1e-3
        )
        for metric, curve in metrics.items():
            np.testing.assert_allclose(ours.curve(metric, output), curve, rtol=rtol)
