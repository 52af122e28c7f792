import numpy as np
import pytest
from lab import SMALL

from saddlelab import solve
from saddlelab.problems import Affine, Bilinear, GaussianGAN, Quartic, Sextic
from saddlelab.schedules import Power
from saddlelab.theory import coverage, jacobian_test, statistical_floor

GAME = Bilinear([[2.0, 0], [0, 1.0]], sigma=0.5)  # β = 2, τ = 1, σ² = 1


@pytest.mark.parametrize(
    ("problem", "schedule", "names"),
    [
        (GAME, Power(1, 0.1, 0, 1, 19), ""),
        (GAME, Power(0.25, 0.1, 0, 1, 99), "5(b)"),
        (GAME, Power(0.25, 0.1, 0, 1, 19), ""),
        (GAME, Power(0.25, 0.1, 0, 0, 0), "5(a) 3(a)"),
        (GAME, Power(0.1, 0.25, 0, 0, 0), ""),
        (GAME, Power(0.16, 0.1, 1 / 3, 2 / 3, 99), "3(b) 4 1 2 A"),
        (GAME, Power(0.2, 0.1, 0.2, 0.7, 9), "2 A"),
        (Bilinear([[1.0]], noise="student_t", df=3), Power(0.2, 0.1, 0.2, 0.7, 9), "1 A"),
        (Sextic(), Power(0.4, 0.1, 1 / 3, 2 / 3, 49), "4 2 A"),
        (GaussianGAN(dim=2), Power(0.4, 0.1, 1 / 3, 2 / 3, 49), "A"),
    ],
)
def test_which_results_cover_a_setting(problem, schedule, names):
    expected = ["Assumption 4" if name == "A" else f"Theorem {name}" for name in names.split()]
    assert [name for name, v in coverage(problem, schedule).items() if v.covers] == expected


def test_bounds_by_hand():
    constant = coverage(GAME, Power(0.25, 0.1, 0, 0, 0))
    delta, steps = 0.25 * 0.1 * 0.75, np.array([0, 10])
    decay = 2 * (1 - delta) ** steps
    np.testing.assert_allclose(constant["Theorem 5(a)"].bound(steps), decay + 0.0125 / delta)
    np.testing.assert_allclose(constant["Theorem 3(a)"].bound(steps), decay + 0.04125 / delta)
    decaying = coverage(GAME, Power(0.25, 0.1, 0, 1, 99))["Theorem 5(b)"]
    assert decaying.bound(np.array(999)) == pytest.approx(125 / 0.875 / 1000)


def test_constant_step_bounds_hold_on_random_monotone_problems():
    random = np.random.default_rng(0)
    for _ in range(10):
        a, b = random.standard_normal((2, 3, 3))
        problem = Affine(a - a.T + 0.2 * b @ b.T, random.standard_normal(3))
        gamma = random.uniform(0.1, 0.95) / problem.facts.beta
        schedule = Power(gamma, gamma * random.uniform(0.05, 1), 0, 0, 0)
        result = solve(problem, "dseg", schedule, steps=300, mode="exact")
        assert (result.mean() <= result.notes["bound"]).all()


def test_the_jacobian_test():
    rotation = jacobian_test(Sextic())
    assert rotation.invertible
    np.testing.assert_allclose(np.sort_complex(rotation.eigenvalues), [-1j, 1j])
    assert jacobian_test(Quartic(dim=2)).tau >= 1
    assert not jacobian_test(Bilinear([[1.0, 2.0]])).invertible


def test_the_floor_is_the_error_of_solving_with_averaged_noise():
    noise = np.random.default_rng(0).normal(0, 0.5 / 100**0.5, (4, 20_000))
    errors = np.linalg.solve(GAME.dense_matrix().numpy(), noise)
    assert statistical_floor(GAME, 100) == pytest.approx((errors**2).sum(0).mean(), rel=0.03)
    assert statistical_floor(Quartic(dim=2), 100) is None


@pytest.mark.integration
def test_the_slopes_interval_usually_holds_the_exact_slope():
    game = Bilinear(dim=5)
    true = solve(game, steps=300, mode="exact").slope()
    intervals = [solve(game, steps=300, seed=10 * k).slope_interval() for k in range(20)]
    assert sum(low < true < high for low, high in intervals) >= 17
    assert max(high - low for low, high in intervals) < 1


def test_a_run_logs_its_theory_and_prints_no_promise(lab):
    assert "Theorem" not in lab(f"run {SMALL}") + lab(f"run {SMALL} schedule=theory")
    first, second = (run.data.tags["saddlelab.theory"] for run in lab.runs())
    assert "No theorem covers this run: Theorem 5(b) needs γβ < 1" in first
    assert "Theorem 5(b) promises O(t^−1)" in second
    metrics = lab.runs()[-1].data.metrics
    assert metrics["floor"] < metrics["dist2"] < metrics["bound"]
    assert metrics["slope_low"] < metrics["slope"] < metrics["slope_high"]
