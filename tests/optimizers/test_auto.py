"""`auto` on small games of each kind that it claims. benchmarks/floor.py has the many."""

import logging

import numpy as np
import pytest
import torch

from saddlelab import Game, solve
from saddlelab.core.derived import Scaled
from saddlelab.core.errors import InputError
from saddlelab.problems import (
    Affine,
    Bilinear,
    Box,
    Constrained,
    FiniteSum,
    MatrixGame,
    Quadratic,
    Quartic,
)


def over_the_floor(game, **keys):
    result = solve(game, "auto", calls=30_000, seeds=64, brief=True, **keys)
    return result.mean()[-1] / result.notes["floor"][-1]


@pytest.mark.parametrize(
    "keys",
    [
        {"condition": 30},
        {"curvature": 0.3, "imbalance": 1000},
        {"distance": 1e6, "sigma": 1e-5, "condition": 10},
        {"noise": "student_t", "df": 3, "sigma": 100},
    ],
    ids=["ill-conditioned", "unequal", "far and quiet", "loud and heavy-tailed"],
)
def test_it_ends_near_the_floor(keys):
    assert 0.7 < over_the_floor(Quadratic(dim=4, seed=7, **keys)) < 1.5


@pytest.mark.integration
def test_it_ends_near_the_floor_in_float32_and_with_noise_that_grows_with_distance():
    assert over_the_floor(Quadratic(dim=4, seed=7), dtype="float32") < 1.5
    assert over_the_floor(Quadratic(dim=4, seed=7, kappa=0.3, distance=1e3, sigma=0.01)) < 3


def test_without_noise_each_stretch_of_steps_gains_as_many_digits():
    game = Quadratic(dim=4, seed=7, condition=30, sigma=0)
    errors = solve(game, "auto", steps=6000, seeds=2, record_every=2000).curve()
    assert (errors[:, 1:] < 1e-4 * errors[:, :-1]).all()


@pytest.mark.integration
def test_it_solves_kuhn_poker():
    assert solve(MatrixGame(sigma=0), "auto", calls=5000, seeds=2).curve()[:, -1].max() < 1e-8


@pytest.mark.integration
@pytest.mark.parametrize(
    ("game", "most"),
    [
        (Quartic(dim=4, start=[1000] + [0] * 7), 1e-4),  # the slope falls a millionfold
        (Quartic(dim=1, sigma=2), 3e-4),  # the noise reaches where it is steep
        (FiniteSum(), 4e-3),
        (MatrixGame(noise="actions"), 0.06),  # one sample's field is flat
        (Constrained(Quadratic(seed=7), Box(-0.5, 0.5), Box(-0.5, 0.5)), 0.02),
    ],
    ids=["far", "loud", "minibatches", "actions", "box"],
)
def test_beyond_affine_fields_with_additive_noise(game, most):
    assert solve(game, "auto", calls=20_000, seeds=16, brief=True).mean()[-1] < most


@pytest.mark.parametrize("game", [Quartic(dim=2), MatrixGame("random"), FiniteSum(dim=2)])
def test_the_units_of_the_field_change_nothing(game):
    plain, *others = (
        solve(Scaled(game, 4.0**power), "auto", steps=40, seeds=2) for power in (0, -30, 30)
    )
    for other in others:
        np.testing.assert_allclose(other.points["average"], plain.points["average"], atol=1e-9)


@pytest.mark.parametrize("budget", [26, 27, 38, 39, 40, 300, 301])
def test_every_probe_counts_and_the_budget_holds(budget):
    class Counted(Bilinear):
        asked = []

        def sampled_field(self, x, sample):
            self.asked.append(x)
            return super().sampled_field(x, sample)

    game = Counted(dim=2)
    result = solve(game, "auto", calls=budget, seeds=1)
    assert len(game.asked) == result.oracle_calls <= budget
    assert solve(game, "auto", steps=result.steps[-1] + 1, seeds=1).oracle_calls > budget


def test_a_budget_that_the_probes_use_up_is_refused():
    with pytest.raises(InputError, match="20 is not enough for one step of auto"):
        solve("planar", "auto", calls=20)


def test_reviews_do_not_depend_on_the_records():
    ends = [solve("planar", "auto", steps=50, record_every=n).points["average"] for n in (1, 7, 50)]
    assert (ends[0] == ends[1]).all() and (ends[0] == ends[2]).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_rests_at_a_solution_and_in_a_field_of_zeros(dtype):
    resting = Affine([[0, 1], [-1, 0]], start=[0, 0], split=1, sigma=0)
    empty = Game(torch.ones(1), torch.ones(1), loss=lambda x, y, batch: 0 * x @ y)
    for game in (resting, empty):
        points = solve(game, "auto", steps=30, seeds=1, dtype=dtype).points["average"]
        np.testing.assert_array_equal(points[0], game.start)


@pytest.mark.integration
def test_a_users_game_with_batches_compiles_and_is_solved(caplog):
    game = Game(
        torch.ones(2, dtype=torch.float64),
        torch.ones(2, dtype=torch.float64),
        loss=lambda x, y, batch: (x - batch) @ y + (x**4).sum() / 40,
        sample=lambda: 2 + torch.randn(2),
    )
    with caplog.at_level(logging.DEBUG, "saddlelab"):
        result = solve(game, "auto", calls=20_000, seeds=4, compile=True)
    assert "uncompiled" not in caplog.text and "not written in C" not in caplog.text
    np.testing.assert_allclose(result.points["average"], [[2, 2, -0.8, -0.8]] * 4, atol=0.06)


def test_a_constant_added_to_every_payoff_does_not_stall_it():
    payoffs = np.random.default_rng(0).standard_normal((4, 7)) + 1e4
    result = solve(MatrixGame(payoffs, sigma=0), "auto", calls=3000, seeds=1)
    assert result.mean()[-1] < 1e-6
