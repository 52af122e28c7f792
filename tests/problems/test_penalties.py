"""Proximal steps, against scikit-learn and the conditions for an optimum."""

import numpy as np
import pytest
import torch
from problems.small import OPTIMIZERS
from scipy.optimize import brentq, minimize
from sklearn.linear_model import ElasticNet, Lasso

import saddlelab
from saddlelab import Game, InputError, Optimizer, State, solve
from saddlelab.core.derived import Scaled
from saddlelab.optimizers import DSEG, AdaPEG, Lookahead
from saddlelab.problems import L1, Affine, CappedSimplex, Constrained, FiniteSum, GroupNorm, Simplex
from saddlelab.schedules import Auto, Constant

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(30, 6)) / 30**0.5
Y = X @ [2, -1, 0.5, 0, 0, 0] + 0.05 * RANDOM.normal(size=30)
WEIGHT, EXACTLY = 0.1, {"fit_intercept": False, "tol": 1e-14}
LASSO = Lasso(WEIGHT / 30, **EXACTLY).fit(X, Y).coef_
# The maximiser's part is the residual.
SADDLE = np.block([[np.zeros((6, 6)), X.T], [-X, np.eye(30)]]), np.r_[np.zeros(6), Y]
SQUARES = Affine(*SADDLE, split=6, sigma=0)
PENALISED = Constrained(SQUARES, L1(WEIGHT), None)
VANISHING_PULLS = ("anchored", "tikhonov")  # they are still far off after any usual run
TAKERS = [o for o in OPTIMIZERS.values() if not o.objection(PENALISED)]
TAKERS += [AdaPEG(form="bounded"), Lookahead("dseg")]


def end(problem, method, schedule="auto", steps=600):
    result = solve(
        problem, method, schedule, steps=steps, seeds=1, record_every=steps, compile=False
    )
    return result.points.get("last", result.points.get("optimistic"))[0]


def assert_is_the_lasso(weights, expected=LASSO):
    assert 0 < (expected == 0).sum() < 6
    np.testing.assert_allclose(weights[:6], expected, atol=1e-6)
    np.testing.assert_array_equal(weights[:6] == 0, expected == 0)


@pytest.mark.parametrize("method", TAKERS, ids=lambda method: method.name)
def test_a_lasso_is_scikit_learns(method):
    if method.name in VANISHING_PULLS:  # started at the answer, their pull alone may move them
        start = np.r_[LASSO, X @ LASSO - Y]
        near = Constrained(Affine(*SADDLE, split=6, start=start, sigma=0), L1(WEIGHT), None)
        faint = type(method)(1e-12)
        assert_is_the_lasso(end(near, faint, steps=20))
    else:
        steps = 150 if method.name == "eg_growing_batch" else 1200
        assert_is_the_lasso(end(PENALISED, method, steps=steps))


@pytest.mark.parametrize(
    ("problem", "schedule"), [(PENALISED, Auto(ratio=0.5)), (Scaled(PENALISED, 100), "auto")]
)
def test_other_stepsizes_and_units_leave_the_answer(problem, schedule):
    assert_is_the_lasso(end(problem, "dseg", schedule))


def test_the_residual_includes_the_penalty_and_compiled_steps_keep_the_zeros():
    result = solve(PENALISED, "auto", steps=1000, seeds=2, compile=True)
    assert result.notes["backend"] == "c" and result.mean("residual2")[-1] < 1e-20
    assert result.mean("penalty")[-1] == pytest.approx(WEIGHT * abs(LASSO).sum())
    assert_is_the_lasso(result.points["average"][1])


@pytest.mark.parametrize("name", ["svre", "seg_rr", "seg_ffa"])
def test_methods_for_finite_sums_take_a_penalty(name):
    game = FiniteSum(dim=2, components=2, curvature=1, spread=0, sigma=0)
    game = Constrained(game, L1(0.3), L1(10))
    ours = end(game, name, Constant(0.2, 0.2), 300)
    np.testing.assert_allclose(ours, end(game, "dseg"), atol=1e-6)
    assert ours[:2].any() and not ours[2:].any()


@pytest.mark.parametrize("name", ["mirror_prox", "omwu"])
def test_a_mirror_method_takes_the_other_players_penalty(name):
    game = Constrained(Affine(np.eye(4), [-0.6, -0.4, -3, 0.5], split=2, sigma=0), Simplex(), L1(1))
    game = game.replaced(start=torch.tensor([0.5, 0.5, 1, 1.0]).double())
    np.testing.assert_allclose(
        end(game, name, Constant(0.3, 0.3), 300), [0.6, 0.4, 2, 0], atol=1e-6
    )


class Elastic:
    def value(self, x):
        return (WEIGHT * x.abs() + WEIGHT / 2 * x**2).sum(-1)

    def prox(self, x, step):
        return x.sign() * (x.abs() - step * WEIGHT).clamp(min=0) / (1 + step * WEIGHT)


class Forward(Optimizer):
    takes_penalties = True

    def step(self, state, oracle, sizes):
        return State(oracle.prox(state.x - 0.3 * oracle(state.x), 0.3))


@pytest.mark.parametrize("method", ["pdhg", "auto", Forward()])
def test_a_users_penalty_and_rule_work_in_a_game(method):
    features, targets = torch.tensor(X), torch.tensor(Y)

    def loss(w, r, _):
        return r @ (features @ w - targets) - r @ r / 2

    game = Constrained(Game(features[0] * 0, targets * 0, loss=loss), Elastic(), None)
    expected = ElasticNet(2 * WEIGHT / 30, l1_ratio=0.5, **EXACTLY).fit(X, Y).coef_
    assert_is_the_lasso(end(game, method, steps=400), expected)


class Damped(DSEG):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * oracle(state.x))


@pytest.mark.parametrize("method", ["adam", "tiada", "feg", Lookahead("adam"), Damped()])
def test_a_rule_that_takes_no_proximal_step_says_so(method):
    with pytest.raises(InputError, match=r"cannot run.*penalt"):
        solve(PENALISED, method)


def test_a_group_norm_meets_the_conditions_for_an_optimum():
    labels, weights = np.array([*"bacabc"]), {"a": 0.1, "b": 0.0, "c": 2.0}
    game = Constrained(SQUARES, GroupNorm([*weights.values()], labels), None)
    w = end(game, "pdhg")[:6]
    slope = X.T @ (X @ w - Y)
    for label in "ab":
        own = w[labels == label]
        np.testing.assert_allclose(
            slope[labels == label], -weights[label] * own / np.linalg.norm(own), atol=1e-9
        )
    assert not w[labels == "c"].any() and np.linalg.norm(slope[labels == "c"]) < 2


@pytest.mark.integration
def test_groups_and_caps_batch_and_resume():
    assert saddlelab.check(Constrained(SQUARES, GroupNorm(0.1, 2), CappedSimplex(0.1))).ok


def test_the_capped_projection_lowers_all_entries_by_one_level():
    for size in range(1, 40):
        random = np.random.default_rng(size)
        points = np.r_[
            random.normal(size=(3, size)) * [[0.01], [1], [1e6]], random.integers(2, size=(1, size))
        ]
        for cap in (1 / size, 2 / size, 2.5 / size, 3.0):
            found = CappedSimplex(cap).project(torch.from_numpy(points))
            np.testing.assert_allclose(found.sum(-1), 1, atol=1e-13)
            for x, ours in zip(points, found, strict=True):
                excess = lambda c, x=x, cap=cap: (x - c).clip(0, cap).sum() - 1 + 1e-13  # noqa: E731
                level = brentq(excess, x.min() - 4, x.max(), xtol=1e-14)
                np.testing.assert_allclose(ours, (x - level).clip(0, cap), atol=1e-8)


@pytest.mark.parametrize("count", [2000, pytest.param(30_000, marks=pytest.mark.integration)])
def test_auto_finds_the_ratio_for_a_weight_on_each_row(count):
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, 10))
    rows = torch.tensor(rows * np.sign(rows.sum(1) + random.normal(size=count))[:, None])

    def losses(w):
        return torch.nn.functional.softplus(-rows @ w) + 1e-3 * w @ w

    def cvar(w, _=None):
        return losses(torch.as_tensor(w)).topk(count // 2)[0].mean()

    players = rows.new_zeros(10), rows.new_ones(count) / count
    game = Game(*players, loss=lambda w, p, _: p @ losses(w), metrics={"cvar": cvar})
    game = Constrained(game, None, CappedSimplex(2 / count))
    reached = solve(game, "auto", steps=500, seeds=1, record_every=500, compile=False).mean()[-1]
    assert reached < 1.01 * minimize(cvar, np.ones(10)).fun


@pytest.mark.integration
def test_autos_average_keeps_up_when_the_weights_are_large():
    features, targets = torch.tensor(X[:, :2]), torch.tensor(Y)

    def fit(scale):
        def loss(w, p, _):
            return p @ (features @ w - scale * targets) ** 2

        game = Game(features[0] * 0, targets * 0, loss=loss)
        game = Constrained(game, None, CappedSimplex(0.1))
        return solve(game, "auto", calls=900, seeds=1, record_every=900).points["average"][0, :2]

    np.testing.assert_allclose(fit(1000) / 1000, fit(1), rtol=0.01)


def test_a_prox_that_is_not_its_values_gets_a_warning(caplog):
    class Stepless(Elastic):
        def prox(self, x, step):
            return super().prox(x, 1)

    Constrained(SQUARES, Elastic(), GroupNorm(3, 5))
    assert not caplog.text
    Constrained(SQUARES, Stepless(), None)
    assert "Stepless.prox" in caplog.text


def test_auto_keeps_converging_under_noise():
    noisy = Constrained(Affine(X.T @ X, -X.T @ Y, sigma=0.3), L1(WEIGHT))
    errors = solve(noisy, "auto", calls=1e5, seeds=8).points["average"] - LASSO
    assert np.square(errors).sum(1).mean() < 1e-4  # with a constant step it stalls at 4e-3


def test_a_command_takes_penalties(bare_lab):
    said = bare_lab(
        "run problem=affine 'problem.matrix=[[1,0,0],[0,1,0],[0,0,1]]' 'problem.vector=[-3,-3,-4]' "
        "problem.split=1 problem.sigma=0 constraints.min=l1 constraints.min_weight=2 "
        "constraints.max=group_norm constraints.max_groups=2 run.steps=200 tracking.enabled=false"
        " constraints.max_cap=0.5"
    )
    assert "max_cap plays no part" in said and said.count("plays no part") == 1
    result = saddlelab.load(*bare_lab.home.glob("outputs/*/*"))
    np.testing.assert_allclose(result.points["last"][0], [1, 2.4, 3.2], atol=1e-6)


class NoValue:
    prox = Elastic.prox


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1(-1), "at least 0"),
        (lambda: L1([1, 2]), "2 weights for 6"),
        (lambda: GroupNorm(1, 4), "6 coordinates do not make groups of 4"),
        (lambda: GroupNorm(1, [0, 1]), "2 labels for 6"),
        (lambda: GroupNorm([1, 2, 3], [0, 0, 0, 1, 1, 1]), "one for each label"),
        (lambda: CappedSimplex(0.1), "6 entries cannot sum to 1"),
        (NoValue, r"prox\(x, step\) and value"),
    ],
)
def test_a_penalty_that_does_not_fit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        Constrained(SQUARES, make(), None)
