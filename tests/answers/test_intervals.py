"""Intervals cover, come at about the ideal cost, and are withheld where they would not hold."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import foldnorm

from saddlelab import Game, InputError, load, solve
from saddlelab.core.normal import half_widths
from saddlelab.problems import Affine, Bilinear

INSTRUMENTS = Path(__file__).parents[2] / "examples" / "instruments.py"


def zeros(size=2):
    return torch.zeros(size).double(), torch.zeros(size).double()


def covered(result, solution, **options):
    ends = [result.interval(seed, **options) for seed in result.seeds]
    return np.mean([(low <= solution) & (solution <= high) for low, high in ends])


@pytest.fixture(scope="module")
def affine():
    """Of condition 1,000, in units that differ. With its solution, and the ideal calls for 0.1."""
    random = np.random.default_rng(0)
    matrix = np.kron(np.diag(np.geomspace(1, 1e-3, 10)), [[0.1, 1], [-1, 0.1]])
    solution, inverse = random.standard_normal(20), np.linalg.inv(matrix)
    ideal = (1.96 * 0.004 / 0.1) ** 2 * np.square(inverse).sum(1).max()
    return Affine(matrix, -matrix @ solution, sigma=0.004), solution, ideal


def test_auto_covers_at_about_the_ideal_cost_whatever_the_condition(affine, tmp_path):
    problem, solution, ideal = affine
    result = solve(problem, "auto", tol=0.1, seeds=30)
    assert result.converged and 0.92 < covered(result, solution) < 0.98
    assert 0.43 < covered(result, solution, level=0.5) < 0.57
    assert 0.9 < np.median([own["calls"] for own in result.notes["answers"]]) / ideal < 1.25
    low, high = result.interval(7)
    assert 0.09 < (high - low).max() / 2 <= 0.1
    np.testing.assert_allclose((low + high) / 2, result.solution(7)[0])
    assert covered(result, solution[:2].prod(), function=lambda x: x[0] * x[1]) > 0.8
    with pytest.raises(InputError, match="far from linear"):
        result.interval(function=lambda x: (x[19] - solution[19]) ** 2)
    np.testing.assert_array_equal(load(result.save(tmp_path)).interval(7), (low, high))


def test_another_method_is_judged_by_its_own_point():
    problem = Bilinear(dim=2)
    result = solve(problem, "dseg", tol=0.1, seeds=2, steps=30_000)
    assert result.converged and covered(result, 0) == 1
    assert np.abs(result.points["last"]).max() < 0.1
    circling = solve(problem, "eg", tol=0.1, seeds=1, steps=10_000)
    assert not circling.converged and "the method's point is still" in str(circling)
    assert covered(circling, 0) >= 0.75


def test_an_offset_widens_an_interval_as_a_folded_normal_says():
    offsets = np.array([0, 0.1, -1, 30])
    expected = 2 * foldnorm.ppf(0.9, np.abs(offsets) / 2)
    np.testing.assert_allclose(half_widths(offsets, np.full(4, 2.0), 0.9), expected, rtol=1e-8)


def test_a_curved_field_is_solved_from_afar_and_a_maximum_is_left():
    def loss(x, y, _):
        return ((x**2 - 1) ** 2).sum() - (y - 20).cosh().sum()

    result = solve(Game(*zeros(1), loss=loss, sigma=0.1), "auto", tol=0.01, seeds=1)
    assert result.converged
    np.testing.assert_allclose(np.abs(result.points["last"][0]), [1, 20], atol=0.02)


def test_a_field_that_ends_beside_the_point_is_measured_nearer():
    def loss(x, y, _):
        return (x * x.log() + 4 * x).sum() - y @ y

    game = Game(torch.full((1,), 1e-3).double(), zeros(1)[0], loss=loss, sigma=0.1)
    result = solve(game, "auto", tol=0.01, seeds=1)
    assert result.converged and result.solution()[0] == pytest.approx(np.exp(-5), rel=0.03)


def bowl(x, y, noise):
    return x @ x - y @ y + (0 if noise is None else noise * x[0])


HOPELESS = {
    "many solutions or none": lambda: Game(*zeros(), loss=lambda x, y, _: x[0] * y[0], sigma=0.1),
    "singular": lambda: Game(
        players=[1 + own for own in zeros(1)],
        loss=[lambda x, y, target: (x @ y - target) ** 2] * 2,
        sample=lambda: 2 + torch.randn(()),
    ),
    "bends too much": lambda: Game(
        *zeros(), loss=lambda x, y, _: (-x).exp().sum() - y @ y, sigma=1
    ),
    "rows that have not been drawn": lambda: Game(
        *zeros(1),
        loss=lambda x, y, rows: (x - rows).square().mean() - y @ y,
        data=(torch.arange(10**5) == 0) * 1e5,
        batch_size=16,
        metrics={"x": lambda x, y: x.sum()},
    ),
    "variance may be infinite": lambda: Game(
        *zeros(), loss=bowl, sample=lambda: torch.rand(()) ** -0.6 / 100
    ),
    "Markov chain": lambda: Game(*zeros(), loss=bowl, sample=lambda s: (s, -s), state=1.0),
    "over the limit of 1,000": lambda: Bilinear(dim=501, svd=False),
}


@pytest.mark.parametrize("cause", HOPELESS)
def test_no_interval_is_given_where_none_would_hold(cause):
    calls = 100 if cause.endswith(("chain", "000")) else 700 if "rows" in cause else 2500
    result = solve(HOPELESS[cause](), "auto", tol=0.5, seeds=1, calls=calls)
    assert result.converged is False and result.status == "finished" and cause in str(result)
    with pytest.raises(InputError, match=cause):
        result.interval()


def test_a_short_run_says_so_and_a_longer_one_keeps_its_wider_intervals(affine):
    problem, solution, ideal = affine
    with pytest.raises(InputError, match="too short"):
        solve(problem, "auto", tol=0.1, calls=300, seeds=1).interval()
    result = solve(problem, "auto", tol=0.1, calls=round(ideal / 3), seeds=3)
    assert not result.converged and result.oracle_calls <= round(ideal / 3)
    assert covered(result, solution) > 0.85 and "times the calls" in str(result)


@pytest.mark.integration
def test_dropout_counts_as_noise():
    def loss(x, y, _):
        return (torch.nn.functional.dropout(x, 0.1) - 1).square().sum() - y @ y

    result = solve(Game(*zeros(), loss=loss), "auto", tol=0.05, seeds=1)
    assert result.converged and covered(result, np.array([0.9, 0.9, 0, 0]), level=0.999) == 1


def two_stages(x, y, z):
    """The estimate, and its robust standard errors."""
    fitted = z @ np.linalg.lstsq(z, x)[0]
    weights = np.linalg.solve(fitted.T @ x, fitted.T)
    return weights @ y, np.sqrt(weights**2 @ (y - x @ weights @ y) ** 2)


def test_the_datas_interval_is_the_sandwich_even_from_a_rough_point():
    example = runpy.run_path(str(INSTRUMENTS))
    (beta, errors), game = two_stages(*example["survey"](1000)), example["make"](1000)
    result = solve(game, "auto", steps=150, seeds=1)
    low, high = result.interval(of="data", function=lambda beta, critic: beta)
    np.testing.assert_allclose((low + high) / 2, beta, atol=1e-6)
    np.testing.assert_allclose((high - low) / 2, 1.96 * errors, rtol=0.02)
    x, y, z = example["survey"](1000)
    other = Game(*game.players, loss=example["loss"], data=(x, y + 9, z))
    with pytest.raises(InputError, match="within 10 standard errors"):
        result.interval(of="data", problem=other)
    away = pickle.loads(pickle.dumps(result))
    with pytest.raises(InputError, match="problem=game"):
        away.interval(of="data")
    np.testing.assert_allclose(away.interval(of="data", problem=game)[0][:3], low)


@pytest.mark.parametrize(
    ("cause", "loss"),
    [
        ("not the mean of its rows", lambda x, y, rows: (x - rows).square().sum() - y @ y),
        ("singular", lambda x, y, rows: (x.sum() - rows).square().mean() - y @ y),
    ],
)
def test_the_datas_interval_is_refused_where_the_sandwich_fails(cause, loss):
    rows = torch.linspace(0, 1, 60).reshape(30, 2)
    result = solve(Game(*zeros(), loss=loss, data=rows), steps=3, seeds=1)
    with pytest.raises(InputError, match=cause):
        result.interval(of="data")


@pytest.mark.integration
def test_the_example_matches_linearmodels():
    from linearmodels import IV2SLS

    example = runpy.run_path(str(INSTRUMENTS))
    x, y, z = example["survey"]()
    fit = IV2SLS(y, x[:, :2], x[:, 2], z[:, 2:]).fit(cov_type="robust")
    result = solve(example["make"](), "auto", tol=0.002, seeds=1)
    assert (np.abs(result.solution()[0] - fit.params) < fit.std_errors / 10).all()
    low, high = (end[:3] for end in result.interval(of="data"))
    np.testing.assert_allclose(high - low, np.diff(fit.conf_int())[:, 0], rtol=0.05)
