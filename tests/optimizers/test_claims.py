"""The behaviour that each method is known for, beside a method that lacks it."""

import math

import numpy as np
import pytest
from problems.small import PROBLEMS

from saddlelab import InputError, Optimizer, State, solve
from saddlelab.core.derived import Scaled
from saddlelab.optimizers import GrowingBatchEG, Lookahead, Tikhonov
from saddlelab.problems import (
    Affine,
    Bilinear,
    Box,
    Constrained,
    FiniteSum,
    MatrixGame,
    Planar,
    Simplex,
    WeakMinty,
)
from saddlelab.schedules import Auto, Power

STRONG = FiniteSum(dim=2, components=4, curvature=1.0)
ROTATION = Bilinear([[1.0]], sigma=0)


def constant(gamma, eta=1.0):
    return Power(gamma, eta, 0, 0)


def end(*arguments, seeds=4, **keys):
    return solve(*arguments, seeds=seeds, **keys).mean()[-1]


def test_svre_is_geometric_where_eg_stalls():
    result = solve(STRONG, "svre", steps=200, seeds=4)
    first, middle, last = np.interp([0, 100, 200], result.steps, result.mean())
    assert last / middle < 1e-5
    assert middle / first < 1e-5
    assert end(STRONG, "eg", constant(result.config["schedule"]["gamma1"]), steps=200) > 1e-3


def test_bc_seg_converges_on_weak_minty_where_eg_does_not():
    assert end(WeakMinty(), "bc_seg", steps=1000) < 0.01
    assert not end(WeakMinty(), "eg", steps=1000) < 1


def test_feg_meets_its_bound_where_eg_is_slower():
    # Singular values at every scale, so that no linear rate sets in.
    game = Bilinear(np.diag(np.geomspace(1, 1e-3, 12)), sigma=0, start=np.ones(24))
    keys = {"steps": 300, "seeds": 1, "metric": "field_norm2"}
    fast, plain = solve(game, "feg", **keys), solve(game, "eg", constant(0.7), **keys)
    assert (fast.mean()[1:] <= 4 * 24 / 0.999**2 / fast.steps[1:] ** 2).all()
    assert fast.slope() < -1.6 < -1.2 < plain.slope()


def test_seg_ffa_converges_on_a_bilinear_sum_where_same_sample_eg_does_not():
    game = FiniteSum(dim=2, components=4, condition=1)
    assert end(game, "seg_ffa", constant(1, 0.05), steps=2000) < 1e-3
    assert end(game, "eg_same_sample", constant(0.05), steps=2000) > 0.1


def test_reshuffling_ends_nearer_than_independent_samples():
    names = ("seg_rr", "eg_same_sample")
    errors = [end(STRONG, name, constant(0.02, 0.02), steps=400) for name in names]
    assert errors[0] < errors[1] / 20


def test_one_sample_for_both_calls_converges_where_two_do_not():
    game = FiniteSum(dim=1, components=4, spread=8, sigma=0)
    sizes = constant(0.1)
    assert end(game, "eg_same_sample", sizes, steps=500) < end(game, "eg", sizes, steps=500) / 100


def test_tikhonov_finds_the_solution_of_least_norm():
    line = Affine([[1, 0], [0, 0]], [-1, 0], start=[3, 3], sigma=0)  # solved by any (1, y)
    sizes = Power(1, 0.5, 0, 0.3)
    pulled, plain = (solve(line, m, sizes, steps=1000, seeds=1) for m in ("tikhonov", "gda"))
    np.testing.assert_allclose(pulled.points["last"][0], [1, 0], atol=0.07)
    np.testing.assert_allclose(plain.points["last"][0], [1, 3], atol=1e-6)


@pytest.mark.parametrize("r", [0.05, 0.3, 0.45, 0.499])
def test_tikhonovs_default_schedule_meets_its_condition(r):
    r_eta = solve(ROTATION, Tikhonov(r=r), steps=1, seeds=1).config["schedule"]["r_eta"]
    assert r < r_eta < 1 - r


@pytest.mark.parametrize("r", [0.5, 0.9])
def test_tikhonov_refuses_a_pull_that_no_schedule_fits_unless_one_is_chosen(r):
    with pytest.raises(InputError, match=rf"optimizer\.r: with {r} no schedule.*below 0\.5"):
        solve(ROTATION, Tikhonov(r=r), steps=1)
    assert solve(ROTATION, Tikhonov(r=r), Auto(r_eta=0.4), steps=1).status == "finished"


@pytest.mark.parametrize("name", ["eg_average", "eg_growing_batch"])
def test_averages_and_batches_remove_the_noise_that_stalls_eg(name):
    keys = {"schedule": constant(0.4), "steps": 150, "seeds": 16}
    assert end(Planar(), name, **keys) < end(Planar(), "eg", **keys) / 20


def test_lookahead_turns_the_spiral_of_gda_inwards():
    sizes = constant(1, 0.1)
    assert end(ROTATION, Lookahead(), sizes, steps=300) < 1e-4
    assert end(ROTATION, "gda", sizes, steps=300) > 10


def test_optimistic_adam_converges_where_adam_does_not():
    ends = [end(ROTATION, m, constant(0.1, 0.05), steps=600) for m in ("optimistic_adam", "adam")]
    assert ends[0] < ends[1] / 10


def test_alternating_steps_circle_where_simultaneous_ones_spiral_out():
    curve = solve(ROTATION, "alt_gda", constant(1, 0.2), steps=500, seeds=1).mean()
    assert 1.5 < curve.min() < curve.max() < 2.5
    assert end(ROTATION, "gda", constant(1, 0.2), steps=500) > 1e6


@pytest.mark.parametrize("ratio", [0.5, 1, 2, 8])
def test_tiada_converges_at_any_ratio_where_gda_needs_a_large_one(ratio):
    # The paper's L = −φ²/2 + 2θφ − 2θ², on which descent-ascent needs a ratio above 4.
    game = Affine([[-4, 2], [-2, 1]], split=1, start=[1, 0.01], sigma=0)
    sizes = Power(1, 0.2 / ratio, 0, 0, ratio=ratio)
    keys = {"steps": 100_000, "seeds": 1, "metric": "field_norm2"}
    assert end(game, "tiada", sizes, **keys) < 1e-6
    assert (end(game, "gda", sizes, **keys | {"steps": 200}) < 1e-6) == (ratio > 4)


def test_consensus_converges_on_a_rotation_at_the_rate_of_its_eigenvalues():
    shrinking = (1 - 0.5 * 0.2) ** 2 + 0.2**2
    assert end(ROTATION, "consensus", constant(0.5, 0.2), steps=50) == pytest.approx(
        2 * shrinking**50
    )


def test_mirror_prox_meets_its_bound_in_the_logarithm_of_the_actions():
    payoff = np.random.default_rng(0).uniform(-1, 1, (60, 40))
    result = solve(MatrixGame(payoff, sigma=0), "mirror_prox", constant(1), steps=400, seeds=1)
    assert (result.mean()[1:] <= math.log(60 * 40) / result.steps[1:]).all()


def test_the_last_iterate_of_omwu_converges_where_that_of_mwu_does_not():
    class MWU(Optimizer):
        def step(self, state, oracle, sizes):
            return State(oracle.mirror(state.x, sizes.eta * oracle(state.x)))

    game = MatrixGame([[0, -1, 2], [1, 0, -1], [-2, 1, 0]], sigma=0)
    keys = {"schedule": constant(1, 0.2), "steps": 2000, "seeds": 1, "output": "last"}
    assert end(game, "omwu", **keys) < 1e-6
    assert end(game, MWU(), **keys) > 0.5


def test_projected_bc_seg_converges_on_the_boundary_where_projected_dseg_keeps_a_bias():
    # Their bilinear example: the solution (0.9, 0.9) is so near the box that the noise is clipped.
    near = Constrained(Bilinear([[1.0]], [-0.9, 0.9], start=[0, 0], sigma=1.0), Box(), Box())
    keys = {"schedule": Power(0.5, 0.0275, 0, 1, 99), "steps": 100_000}
    assert end(near, "bc_seg", **keys) < end(near, "dseg", **keys) / 10
    outside = Affine([[0.1, 1], [-1, 0.1]], [-0.5, 1.97], split=1, sigma=0.1)
    last = solve(Constrained(outside, Box(), Box()), "bc_seg", steps=1000, seeds=2).points["last"]
    np.testing.assert_allclose(last, [[1, -1]] * 2, atol=0.02)


def test_a_mirror_method_declines_a_start_that_it_could_never_leave():
    with pytest.raises(InputError, match="cannot raise a probability of 0"):
        solve(Constrained(Bilinear(dim=3), Simplex(), Simplex()), "omwu")


@pytest.mark.parametrize("name", ["bilinear", "matrix_game"])
def test_dseg_adaptive_takes_the_same_path_in_any_units(name):
    small, plain, large = (
        solve(Scaled(PROBLEMS[name], factor), "dseg_adaptive", steps=60, seeds=2).points
        for factor in (0.01, 1, 100)
    )
    for output, points in plain.items():
        np.testing.assert_allclose([small[output], large[output]], [points] * 2, atol=1e-8)


@pytest.mark.parametrize("scale", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("budget", [70, 300, 500])
def test_growing_batches_take_the_most_steps_that_fit(scale, budget):
    shifted = np.arange(1, budget) + 2
    costs = np.cumsum(2 * np.ceil(scale * shifted * np.log(shifted) ** 1.01))
    result = solve(ROTATION, GrowingBatchEG(scale), calls=budget, seeds=1)
    assert result.oracle_calls == costs[costs <= budget][-1]


@pytest.mark.parametrize(
    ("problem", "names", "reason"),
    [
        ("planar", ["svre", "seg_rr", "seg_ffa"], "it needs a finite sum"),
        (
            "matrix_game",
            ["consensus", "feg", "shgd"],
            "its rule is for problems without constraints",
        ),
        ("planar", ["mirror_prox", "omwu"], "it needs a player on a simplex"),
        ("affine", ["alt_gda", "alt_adam", "tiada"], "it needs players.*problem.split"),
    ],
)
def test_a_method_declines_with_its_reason(problem, names, reason):
    for name in names:
        with pytest.raises(InputError, match=f"{name}.* cannot run on {problem}: {reason}"):
            solve(PROBLEMS[problem], name, steps=3)
