"""What a leaderboard gives a method follows from how it behaves, and not from who wrote it."""

import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import saddlelab
from saddlelab import Game, Metric, Optimizer, State, leaderboard, tune
from saddlelab.core.derived import Scaled
from saddlelab.optimizers import DSEG, PDHG
from saddlelab.problems import Constrained, FiniteSum, NonNegative, Quadratic, Simplex

SMALL = {"trials": 24, "calls": 200, "seeds": 1}


class CopyOfDSEG(Optimizer):
    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - sizes.eta * oracle(leading), leading=leading)


class CopyOfEG(Optimizer):
    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - sizes.gamma * oracle(leading), leading=leading)


class EGByEta(Optimizer):
    def step(self, state, oracle, sizes):
        leading = state.x - sizes.eta * oracle(state.x)
        return State(state.x - sizes.eta * oracle(leading), leading=leading)


class CopyOfGDA(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * oracle(state.x))


class CopyOfOG(Optimizer):
    def init(self, x, oracle):
        return State(x, before=oracle(x), residual=x)

    def step(self, state, oracle, sizes):
        field = oracle(state.x)
        x = state.x - sizes.eta * field - sizes.gamma * (field - state.before)
        return State(x, before=field, residual=x + sizes.gamma * field)

    def outputs(self, state):
        return {"residual": state.residual, "optimistic": state.x}


class CopyOfAdam(Optimizer):
    def init(self, x, oracle):
        one = torch.ones_like(x[..., :1])
        return State(x, m=0 * x, v=0 * x, a=one, b=one)

    def step(self, state, oracle, sizes):
        field, a, b = oracle(state.x), 0.5 * state.a, 0.9 * state.b
        m, v = 0.5 * state.m + (1 - 0.5) * field, 0.9 * state.v + (1 - 0.9) * field * field
        direction = m / (1 - a) / ((v / (1 - b)).sqrt() + 1e-8)
        return State(state.x - sizes.eta * direction, m=m, v=v, a=a, b=b)


class CopyOfSHGD(Optimizer):
    def step(self, state, oracle, sizes):
        x, a, b = state.x, oracle.draw(), oracle.draw()
        both = oracle.vjp(x, a, oracle(x, b)) + oracle.vjp(x, b, oracle(x, a))
        return State(x - sizes.eta / 2 * both)


COPIES = {"dseg": CopyOfDSEG, "eg": CopyOfEG, "gda": CopyOfGDA, "og": CopyOfOG}
COPIES |= {"adam": CopyOfAdam, "shgd": CopyOfSHGD}
NUMBERS = ["error", "error_low", "error_high", "rank", "rank_low", "rank_high"]


def assert_alike(board, name, copy):
    rows = board.to_frame().set_index("method")[NUMBERS].astype(float)
    np.testing.assert_allclose(rows.loc[[copy]], rows.loc[[name]], rtol=1e-5)
    assert set(board.versus(name, copy).verdict) == {"ties"}


@pytest.mark.parametrize(("name", "kind"), [*COPIES.items(), ("eg", EGByEta)])
@pytest.mark.integration
def test_a_copy_gets_the_same_numbers_on_a_users_problem(name, kind, one_core):
    game = Scaled(Quadratic(dim=3, curvature=0.1, noise="student_t", df=2.1), 50.0)
    board = leaderboard({"mine": game}, {name: name, "copy": kind()}, **SMALL)
    assert_alike(board, name, "copy")


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "game"), [*zip(COPIES, 2 * ["bilinear", "unequal_players", "quartic"], strict=True)]
)
def test_a_copy_gets_the_stored_numbers_in_a_suite(name, game):
    """So this also fails if these stored rivals are stale."""
    board = leaderboard(None, {name: name, "copy": COPIES[name]()}, suite="quick", games=game)
    assert [row["stored"] for row in board.rows].count(True) == 3
    assert_alike(board, name, "copy")


@pytest.mark.parametrize("name", ["dseg", "adam", "shgd"])
def test_the_fields_units_do_not_matter(name, one_core):
    game = Quadratic(dim=3, curvature=0.1)
    games = {str(factor): Scaled(game, factor) for factor in (0.001, 1000.0)}
    first, second = leaderboard(games, name, **SMALL | {"trials": 8}).to_frame().error
    assert first == pytest.approx(second, rel=0.01)


def test_a_rule_with_a_setting_and_its_own_noise_runs_its_trials_as_a_batch():
    both = saddlelab.compare("quadratic", [PDHG(0.5), PDHG(0.6)], steps=5, seeds=1)
    assert [result.batch_size for result in both.values()] == [2, 2]


def test_a_stepsize_that_comes_into_play_late_is_tuned():
    class Late(Optimizer):
        def step(self, state, oracle, sizes):
            leading = state.x - (sizes.t > 50) * sizes.gamma * oracle(state.x)
            return State(state.x - sizes.eta * oracle(leading))

    (row,) = leaderboard("planar", Late(), **SMALL | {"trials": 2}).rows
    assert "gamma1" in row["winner"] and "eta1" in row["winner"]


def test_a_rule_that_slices_before_it_multiplies_runs_without_a_ratio(caplog):
    class Sliced(Optimizer):
        def step(self, state, oracle, sizes):
            field = oracle(state.x)
            return State(
                state.x - torch.cat([sizes.eta * field[..., p] for p in oracle.players], -1)
            )

    (row,) = leaderboard("quadratic", Sliced(), **SMALL | {"trials": 2}).rows
    assert "ratio" not in row["winner"] and "cannot take schedule.ratio" in caplog.text


def robust_regression():
    """Its 1,000 dual weights need far smaller steps than its model."""
    draw, n = torch.Generator().manual_seed(0), 1000
    rows = torch.randn(n, 10, generator=draw, dtype=torch.float64)
    signs = (rows.sum(1) + 2 * torch.randn(n, generator=draw)).sign()

    def losses(w, at):
        return torch.nn.functional.softplus(-signs[at] * (rows[at] @ w))

    def loss(w, p, at):
        return n * (p[at] * losses(w, at)).mean() - 5 * (n * p - 1).square().mean()

    def worst(w, _):
        own = losses(w, slice(None))
        p = Simplex().project(1 / n + own / (10 * n))
        return p @ own - 5 * (n * p - 1).square().mean()

    players = torch.zeros(10).double(), torch.ones(n).double() / n
    metrics = {"worst": Metric(worst, higher_is_better=False)}
    game = Game(*players, loss=loss, sample=lambda: torch.randint(n, (32,)), metrics=metrics)
    return Constrained(game, None, Simplex())


@pytest.mark.integration
def test_a_score_that_soars_is_not_taken_for_an_error_that_grows():
    def closeness(x, y):
        return 1 / (x.square().sum() + y.square().sum() + 1e-6)

    metrics = {"closeness": saddlelab.Metric(closeness, higher_is_better=True, log=True)}
    start = torch.ones(2), torch.ones(2)
    game = saddlelab.Game(*start, loss=lambda x, y, _: x @ x - y @ y, metrics=metrics, sigma=1e-3)
    run = {"trials": 4, "searches": 1, "calls": 100, "seeds": 1, "metric": "closeness"}
    board = saddlelab.leaderboard({"bowl": game}, "gda", **run)
    best = max(board.trials, key=lambda trial: trial["value"] or 0)
    assert best["value"] > 1000 and best["state"] == "complete"
    assert board.rows[0]["error_low"] > 1000


@pytest.mark.integration
def test_the_players_scales_are_found():
    game, run = robust_regression(), {"calls": 400, "seeds": 1, "metric": "worst"}
    by_hand = saddlelab.schedules.Power(0.2, 0.2, 0.5, 0.5, 100, ratio=1e-7)
    bar = 1.02 * saddlelab.solve(game, "eg", by_hand, **run).mean()[-1]
    assert saddlelab.solve(game, "eg", **run).mean()[-1] > 1.2 * bar
    assert tune(game, "eg", trials=16, **run).winner.mean()[-1] < bar
    assert leaderboard({"dro": game}, "eg", trials=8, **run).rows[0]["error"] < bar


def test_a_lagrangian_game_tunes_its_ratio():
    def loss(x, multiplier, _):
        return (x - 2).square().sum() + multiplier @ (x - 1)

    game = Constrained(Game(torch.zeros(2), torch.zeros(2), loss=loss), None, NonNegative())
    assert "schedule.ratio" in tune(game, trials=2, steps=10, seeds=1).best_params


class Anchoring(Optimizer):
    """Extragradient with variance reduction, whose best steps are constant."""

    def init(self, x, oracle):
        return State(x, w=x, whole=oracle.whole(x))

    def step(self, state, oracle, sizes):
        centre, term = 0.75 * state.x + 0.25 * state.w, oracle.draw()
        leading = centre - sizes.eta * state.whole
        x = leading - sizes.eta * (oracle(leading, term) - oracle(state.w, term))
        if random.Random(sizes.t).random() < 0.25:
            return State(x, w=x, whole=oracle.whole(x))
        return State(x, w=state.w, whole=state.whole)


@pytest.mark.integration
def test_constant_steps_are_searched_and_may_be_fixed():
    class Constant(Anchoring):
        search = {"schedule.r_eta": 0}

    game, run = FiniteSum(dim=4, components=8), {"calls": 1500, "seeds": 1}
    free, fixed = (tune(game, kind(), trials=48, **run) for kind in (Anchoring, Constant))
    assert "schedule.r_eta" not in fixed.best_params and fixed.best[1].r_eta == 0
    assert free.winner.mean()[-1] < 2 * fixed.winner.mean()[-1] < free.start.mean()[-1] / 10
    board = leaderboard({"sum": game}, [Anchoring(), Constant()], **run)
    assert set(board.versus("Constant", "Anchoring").verdict) != {"loses"}
    assert board.results["Constant on sum"].config["schedule"]["r_eta"] == 0


def test_a_range_widens_when_the_best_lies_beyond_it(one_core):
    @dataclass(frozen=True)
    class Timid(DSEG):
        search = {"schedule.eta1": "interval(0.0001, 0.001)"}

    game = Quadratic(dim=2, curvature=1, sigma=0.1)
    short, long = (leaderboard({"a": game}, Timid(), **SMALL | {"trials": n}) for n in (8, 64))
    assert short.rows[0]["settings"]["schedule.eta1"] <= 0.001
    assert long.rows[0]["settings"]["schedule.eta1"] > 0.01
    assert long.rows[0]["error"] < short.rows[0]["error"] / 100


def test_a_winner_that_only_the_tuning_instance_bears_is_passed_over():
    board = leaderboard("quartic", "gda", trials=32, calls=40, seeds=1, instances=True)
    assert board.rows[0]["diverged_trials"] > 0 == board.rows[0]["diverged_seeds"]


def test_a_choice_starts_at_the_nearest_and_a_start_that_wins_is_kept():
    run = {"steps": 200, "seeds": 2}
    search = tune("bilinear", space={"schedule.eta1": [0.001, 0.09, 0.5]}, **run)
    assert search.trials[0]["schedule.eta1"] == 0.09
    search = tune("bilinear", space={"schedule.eta1": [0.001, 0.002]}, **run)
    assert search.best_params == {"schedule.eta1": 0.1} and search.best[1].eta1 == 0.1
    assert search.winner is search.start and "is kept" in str(search)
