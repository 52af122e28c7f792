"""Projections, constrained runs and matrix games."""

import numpy as np
import pytest
import torch
from problems.small import PROBLEMS, draw_samples
from scipy.optimize import brentq, linprog

from saddlelab import InputError, solve
from saddlelab.problems import Affine, Ball, Box, Constrained, MatrixGame, NonNegative, Simplex
from saddlelab.schedules import Constant

# V(x) = x − (3, 4, −1, 2), so the solution is the projection of that point.
PULL = Affine(np.eye(4), [-3, -4, 1, -2], split=2, sigma=0)


def test_the_simplex_projection_lowers_all_entries_by_one_level():
    for size in range(1, 71):
        points = np.random.default_rng(size).normal(size=(3, size)) * [[0.01], [1], [100]]
        for x, ours in zip(points, Simplex().project(torch.from_numpy(points)), strict=True):
            level = brentq(lambda c, x=x: (x - c).clip(0).sum() - 1, x.min() - 2, x.max())
            np.testing.assert_allclose(ours, (x - level).clip(0), atol=1e-10)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (Box(-2, 0.5), [[0.5, -2], [0.3, 0.4], [0, 0]]),
        (Ball(2), [[1.2, -1.6], [0.3, 0.4], [0, 0]]),
        (NonNegative(), [[3, 0], [0.3, 0.4], [0, 0]]),
        (Simplex(), [[1, 0], [0.45, 0.55], [0.5, 0.5]]),
    ],
)
def test_projections_of_known_points(region, expected):
    points = torch.tensor([[3, -4], [0.3, 0.4], [0, 0]], dtype=torch.float64)
    np.testing.assert_allclose(region.project(points), expected, atol=1e-15)


@pytest.mark.parametrize("name", ["dseg", "og", "dspeg", "gda", "dseg_adaptive"])
def test_a_run_reaches_the_solution_on_the_boundary(name):
    result = solve(Constrained(PULL, Ball(1), NonNegative()), name, steps=250, seeds=1)
    last = result.points["optimistic" if name == "og" else "last"][0]
    np.testing.assert_allclose(last, [0.6, 0.8, 0, 2], atol=1e-4)
    assert result.curve("residual2") is result.curve()
    assert "residual" not in result.points
    assert "theorems are for problems without constraints" in str(result.notes)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("vector", [list, np.array, torch.tensor])
def test_a_box_may_have_a_bound_for_each_coordinate(vector, dtype):
    boxes = Box(vector([0.0, 5.0]), vector([1.0, 6.0])), Box(-0.5, vector([1.0, 1.5]))
    result = solve(Constrained(PULL, *boxes), steps=100, seeds=2, dtype=dtype)
    np.testing.assert_allclose(result.points["last"], [[1, 5, -0.5, 1.5]] * 2, atol=1e-6)


def test_a_box_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="low ≤ high"):
        Box([0, 2], [1, 1])
    with pytest.raises(InputError, match=r"Box\.project.*player 0"):
        Constrained(PULL, Box([0, 0, 0], [1, 1, 1]))


@pytest.mark.parametrize("held", [True, False], ids=["attribute", "closure"])
def test_a_set_of_ones_own_may_have_float64_bounds_in_a_float32_run(held):
    high = torch.tensor([1.0, 2.0], dtype=torch.float64)

    class Below:
        def __init__(self):
            self.high = high

        def project(self, x):
            return torch.minimum(x, self.high if held else high)

    last = solve(Constrained(PULL, Below(), Below()), steps=200, dtype="float32").points["last"]
    assert last.dtype == np.float32
    np.testing.assert_allclose(last[0], [1, 2, -1, 2], atol=1e-4)


def test_mirror_prox_steps_by_the_mirror_of_a_set_of_ones_own():
    class Orthant:
        def project(self, x):
            return x.clamp(0.0)

        def mirror(self, x, step):
            return x * (-step).exp()

    x, target = np.ones(4), -PULL.vector.numpy()
    for _ in range(5):
        leading = x * np.exp(-0.1 * (x - target))
        x = x * np.exp(-0.1 * (leading - target))
    game = Constrained(PULL, Orthant(), Orthant())
    result = solve(game, "mirror_prox", Constant(0.1, 0.1), steps=5, seeds=2)
    np.testing.assert_allclose(result.points["last"], [x, x], rtol=1e-12)


def test_constraints_from_the_command_line(bare_lab):
    bare_lab(
        "run problem=bilinear problem.coupling=[[1]] problem.sigma=0 run.steps=100 run.seeds=1 "
        "constraints.min=box constraints.min_low=2 constraints.min_high=3 "
        "constraints.max=ball constraints.max_radius=0.5 tracking.enabled=false -m"
    )
    (result,) = bare_lab.results()
    np.testing.assert_allclose(result.points["last"][0], [2, 0.5])
    assert result.mean()[-1] == 0


def test_a_problem_with_its_own_constraints_takes_no_more():
    with pytest.raises(InputError, match="has constraints of its own"):
        Constrained(PROBLEMS["matrix_game"], Box())


def test_kuhn_poker_costs_the_first_player_an_eighteenth():
    final = solve(MatrixGame(sigma=0), "eg", steps=6000, seeds=1).final["average"]
    assert final["gap"]["mean"] < 1e-3
    assert final["value"]["mean"] == pytest.approx(1 / 18, abs=1e-3)


@pytest.mark.integration
def test_a_payoff_file_has_the_value_of_the_linear_program(bare_lab):
    payoff = np.random.default_rng(1).normal(size=(4, 6))
    np.savetxt("game.csv", payoff, delimiter=",")
    bare_lab(
        "run -m problem=matrix_game problem.payoff=game.csv problem.sigma=0 optimizer=eg "
        "run.steps=1000 run.seeds=1 tracking.enabled=false"
    )
    bounds = [(0, None)] * 4 + [(None, None)]
    above = np.c_[payoff.T, -np.ones(6)]
    value = linprog([0, 0, 0, 0, 1], above, np.zeros(6), [[1, 1, 1, 1, 0]], [1], bounds).fun
    for final in bare_lab.results()[0].final.values():
        assert abs(final["value"]["mean"] - value) <= final["gap"]["mean"] + 1e-9 < 0.01


def test_sampled_actions_are_unbiased():
    game = MatrixGame([[1, -2, 0.5], [0, 3, -1]], noise="actions")
    x = torch.tensor([0.2, 0.8, 0.7, 0, 0.3], dtype=torch.float64)
    fields = game.sampled_field(x[None], torch.from_numpy(draw_samples(game, 20_000)))
    assert len(fields.unique(dim=0)) == 4
    assert ((fields.mean(0) - game.field(x)).abs() < 4 * fields.std(0) / 20_000**0.5).all()
