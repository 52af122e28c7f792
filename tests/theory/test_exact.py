from dataclasses import dataclass

import numpy as np
import pytest
import torch
from problems.small import GENTLE

from saddlelab import InputError, Optimizer, State, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import Anchored
from saddlelab.problems import Affine, Bilinear
from saddlelab.schedules import Power

PAPER = ["gda", "eg", "dseg", "og", "dspeg", "shgd", "anchored"]
NON_NORMAL = Affine([[0.5, 2, 0], [-0.7, 0.3, 1], [0, -1, 0.4]], [0.3, -0.2, 0.5], sigma=0.4)


@pytest.mark.parametrize(("method", "value"), [("eg", "1.098"), ("dseg", "9.34e-05")])
def test_figure_1(method, value):
    final = solve("planar", method, mode="exact").mean()[-1]
    assert f"{final:.{4 if method == 'eg' else 3}g}" == value


@pytest.mark.parametrize("compile", [False, True])
def test_the_per_plane_recursion(compile):
    game, schedule = Bilinear(dim=7), Power(0.8, 0.1, 0.1, 0.8, 19.0)
    result = solve(game, "dseg", schedule, steps=3000, mode="exact", compile=compile)
    u, s, w = np.linalg.svd(game.coupling.numpy())
    planes, curve = u[0] ** 2 + w[:, 0] ** 2, []
    for t in range(1, 3002):
        curve.append([planes.sum(), planes @ s**2])
        gamma, eta = schedule.gamma(t), schedule.eta(t)
        planes = ((1 - gamma * eta * s**2) ** 2 + (eta * s) ** 2) * planes
        planes += 2 * 0.25 * eta**2 * (1 + (gamma * s) ** 2)
    measured = np.transpose([result.mean("dist2"), result.mean("field_norm2")])
    np.testing.assert_allclose(measured, np.array(curve)[result.steps], rtol=1e-8)


@pytest.mark.parametrize("method", PAPER)
@pytest.mark.parametrize(
    "problem",
    [NON_NORMAL, Bilinear([[1.0, 0.2, -0.4], [0.3, -1.1, 0.5]], noise="uniform")],
    ids=["non-normal", "singular"],
)
def test_exact_curves_are_the_means_of_sampled_ones(problem, method):
    exact = solve(problem, method, GENTLE, steps=60, mode="exact")
    sampled = solve(problem, method, GENTLE, steps=60, seeds=1500, compile=False)
    np.testing.assert_array_equal(exact.calls, sampled.calls)
    for output, metrics in sampled.curves.items():
        for metric in metrics:
            gap = abs(exact.mean(metric, output) - sampled.mean(metric, output))
            assert (gap <= 4.5 * sampled.std(metric, output) / 1500**0.5 + 1e-9).all()
        np.testing.assert_allclose(
            exact.points[output][0], sampled.points[output].mean(0), atol=0.04
        )


def test_a_compiled_batch_equals_its_settings_alone(caplog):
    game, methods = Bilinear(dim=3), [Anchored(gamma, 0.7, 0.9) for gamma in (0.5, 1.0, 2.0)]
    run = start_run(
        game, [Setting(m, GENTLE) for m in methods], Plan(500, mode="exact", compile=True)
    )
    for method, result in zip(methods, run.complete(Monitor()), strict=True):
        alone = solve(game, method, steps=500, mode="exact", compile=False)
        np.testing.assert_allclose(result.curve(), alone.curve(), rtol=1e-10)
    assert "uncompiled" not in caplog.text


@dataclass(frozen=True)
class Lopsided(Optimizer):
    """Linear, but it treats coordinates differently, so it does not split into planes."""

    def step(self, state, oracle, sizes):
        weights = torch.linspace(0.2, 1, state.x.shape[-1], dtype=state.x.dtype)
        return State(state.x - sizes.eta * weights * oracle(state.x))


@dataclass(frozen=True)
class Clipped(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * oracle(state.x).clamp(-0.5, 0.5))


def test_a_users_linear_method_gets_exact_mode():
    game = Bilinear(dim=2, sigma=0)
    exact = solve(game, Lopsided(), GENTLE, steps=50, mode="exact")
    np.testing.assert_allclose(
        exact.curve(), solve(game, Lopsided(), GENTLE, steps=50, seeds=1).curve()
    )


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        ("quartic", "dseg", "not an affine problem"),
        (Bilinear(dim=2, kappa=0.1), "dseg", "kappa"),
        (Bilinear(dim=2), Clipped(), "not a linear map"),
        (Affine(np.triu(np.ones((201, 201)))), "dseg", "limited to 200"),
    ],
)
def test_where_it_does_not_apply_it_says_why(problem, method, words):
    with pytest.raises(InputError, match=words):
        solve(problem, method, mode="exact")


@pytest.mark.integration
def test_it_serves_as_a_tuning_objective(bare_lab):
    text = bare_lab(
        "sweep tune_anchored run.mode=exact run.steps=300 problem.dim=3 "
        "hydra.sweeper.n_trials=8 tracking.enabled=false"
    )
    assert "In expectation" in text
    assert all(
        result.std()[-1] == 0 for result in bare_lab.results() if result.status == "finished"
    )
