"""`schedule=auto` on a user's matrix, judged by exact mode."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import ortho_group

import saddlelab
from saddlelab import solve
from saddlelab.core.derived import Scaled
from saddlelab.optimizers import DSEG, EG, OG
from saddlelab.problems import Bilinear, Planar, Quadratic
from saddlelab.schedules import Auto, Power


def matrix(seed, condition):
    random = np.random.default_rng(seed)
    values = np.r_[1, condition ** -random.random(4), 1 / condition] * 10 ** random.uniform(-2, 2)
    left, right = ortho_group.rvs(6, size=2, random_state=random)
    return Bilinear(left * values @ right)


def end(game, *choices, steps=1000):
    return solve(game, *choices, steps=steps, mode="exact", brief=True).mean()[-1]


def stepsizes(game, *choices, **keys):
    return solve(game, *choices, **{"steps": 500, "seeds": 1, "record_every": 500} | keys).config[
        "schedule"
    ]


@pytest.mark.parametrize(
    ("seed", "condition"),
    [
        (0, 1),
        (4, 1000),
        *(
            pytest.param(*case, marks=pytest.mark.integration)
            for case in [(1, 3), (2, 30), (3, 300), (5, 1000)]
        ),
    ],
)
def test_a_default_run_ends_nearer_than_it_starts(seed, condition):
    game = matrix(seed, condition)
    for method, steps in product(("dseg", "og", "dspeg"), (100, 10_000)):
        assert end(game, method, steps=steps) < 2 + 1e-3 * (method == "og")  # its first kick


@pytest.mark.parametrize(
    "game",
    [
        pytest.param(matrix(1, 10), marks=pytest.mark.integration),
        matrix(2, 1000),
        Quadratic(dim=3, curvature=0.3, imbalance=100),
    ],
    ids=["rotation", "ill-conditioned", "not normal"],
)
def test_no_schedule_of_a_grid_is_twice_as_good(game):
    step = 1 / game.facts.beta
    grid = product((0.7, 7), (0.001, 0.01, 0.1), (0, 1))
    rivals = [end(game, "dseg", Power(g * step, e * step, 0, r, 99)) for g, e, r in grid]
    assert end(game) < 2 * np.nanmin([*rivals, end(game, "dseg", "theory")])


def test_noise_that_grows_with_distance_is_allowed_for():
    result = solve(Quadratic(dim=3, condition=30, kappa=0.5), steps=3000, seeds=16)
    assert result.mean()[-1] < result.mean()[0]


def test_the_length_counts_however_it_is_given_and_the_units_do_not():
    game = matrix(2, 1000)
    short, long = stepsizes(game), stepsizes(game, steps=1000)
    assert short != long == stepsizes(game, calls=2000)
    scaled = stepsizes(Scaled(game, 4.0))
    assert scaled == short | {key: short[key] / 4 for key in ("gamma1", "eta1")}


def test_the_theorem_fills_in_beside_a_given_key_and_serves_an_average():
    game = matrix(2, 1000)
    theory = stepsizes(game, "dseg", "theory")
    assert stepsizes(game, "dseg", Auto(eta1=1e-3)) == theory | {"eta1": 1e-3}
    assert stepsizes(game, output="average") == theory != stepsizes(game)


@pytest.mark.parametrize("game", ["bilinear", "planar", "weak_minty", Scaled(Bilinear(dim=3), 2)])
def test_the_papers_instances_keep_their_stepsizes(game):
    for method in ("dseg", "og"):
        assert stepsizes(game, method) == stepsizes(game, method, steps=400)


def test_a_search_begins_with_the_fitted_stepsizes():
    game = matrix(0, 1000)
    search = saddlelab.tune(game, "dseg", trials=2, steps=300, mode="exact")
    first, default = search.study.trials[0].params, stepsizes(game, steps=300)
    assert {key: default[key.removeprefix("schedule.")] for key in first} == first
    assert len(first) == 5


@pytest.mark.parametrize("coupling", [None, matrix(2, 1000).coupling], ids=["paper's", "fitted"])
def test_an_empty_subclass_of_a_problem_gets_the_same_stepsizes(coupling):
    class Mine(Bilinear):
        pass

    ours = stepsizes(Bilinear(coupling, dim=3))
    assert stepsizes(Mine(coupling, dim=3)) == ours
    assert ours != stepsizes(Bilinear(coupling, dim=3), "dseg", "theory")


@pytest.mark.parametrize("game", [Planar(), matrix(2, 1000)], ids=["paper's", "fitted"])
@pytest.mark.parametrize("kind", [DSEG, EG, OG])
def test_an_empty_subclass_of_an_optimizer_gets_the_same_stepsizes(kind, game):
    class Mine(kind):
        pass

    assert stepsizes(game, Mine()) == stepsizes(game, kind())
