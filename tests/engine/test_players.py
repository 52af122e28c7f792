"""A rule's view of the players, and a stepsize for each of them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from problems.small import GENTLE, OPTIMIZERS, PROBLEMS, assert_same

from saddlelab import Game, InputError, Optimizer, State, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG, AltGDA
from saddlelab.problems import Affine, Bilinear, MatrixGame, Quartic
from saddlelab.schedules import Auto, Constant, Power, Theory
from saddlelab.theory import coverage

BILINEAR = PROBLEMS["bilinear"]  # with 2 + 3 coordinates
UNEQUAL = replace(GENTLE, ratio=3.0)


class Alternating(Optimizer):
    def step(self, state, oracle, sizes):
        x = state.x
        for player in reversed(range(len(oracle.players))):
            x = x - sizes.eta * oracle(x, player=player)
        return State(x)


@dataclass(frozen=True)
class MyTiAda(Optimizer):
    alpha: float = 0.6
    beta: float = 0.4

    def init(self, x, oracle):
        return State(x, squares=0 * x)

    def step(self, state, oracle, sizes):
        field = oracle(state.x)
        squares = state.squares + field**2
        theta, phi = (squares[..., player] for player in oracle.players)
        own, other = theta.sum(-1, keepdim=True), phi.sum(-1, keepdim=True)
        brake = (own / torch.maximum(own, other)) ** self.alpha
        rates = torch.cat([brake / (theta**self.alpha + 1e-10), 1 / (phi**self.beta + 1e-10)], -1)
        return State(state.x - sizes.eta * rates * field, squares=squares)


class MyOMWU(Optimizer):
    def init(self, x, oracle):
        return State(x, previous=oracle(x))

    def step(self, state, oracle, sizes):
        field = oracle(state.x)
        x = oracle.mirror(state.x, sizes.eta * (2 * field - state.previous))
        return State(x, previous=field)


class SoftmaxOMWU(MyOMWU):
    def step(self, state, oracle, sizes):
        field = oracle(state.x)
        logits = state.x.log() - sizes.eta * (2 * field - state.previous)
        parts = [logits[..., player].softmax(-1) for player in oracle.players]
        return State(torch.cat(parts, -1), previous=field)


def payoffs(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5)])
@pytest.mark.parametrize(
    ("ours", "theirs", "game"),
    [
        ("alt_gda", Alternating(), Bilinear),
        ("tiada", MyTiAda(), Bilinear),
        ("omwu", MyOMWU(), MatrixGame),
    ],
    ids=["alt_gda", "tiada", "omwu"],
)
def test_a_user_can_write_our_methods_for_games_of_any_size(ours, theirs, game, shape, compile):
    problem, keys = game(payoffs(*shape)), {"steps": 20, "seeds": 2}
    expected = solve(problem, ours, UNEQUAL, **keys)
    assert_same(solve(problem, theirs, UNEQUAL, compile=compile, **keys), expected)


def test_projecting_a_users_own_mirror_step_keeps_its_tiny_probabilities():
    game = MatrixGame(payoffs(4, 5), sigma=0)
    own, ours = (
        solve(game, m, Constant(eta1=0.3), steps=600, seeds=1) for m in (SoftmaxOMWU(), "omwu")
    )
    assert ours.points["last"].min() < 1e-20
    np.testing.assert_allclose(own.points["last"], ours.points["last"], rtol=1e-8)


def test_a_players_call_has_their_part_and_costs_their_share():
    seen = []

    class Look(Optimizer):
        def step(self, state, oracle, sizes):
            sample = oracle.draw()
            parts = [oracle(state.x, sample, player=i) for i in (0, -1)]
            seen.append((oracle.players, *parts, oracle(state.x, sample)))
            return state

    assert solve(BILINEAR, Look(), steps=1, seeds=2).oracle_calls == 2
    players, first, second, whole = seen[0]
    assert players == (slice(0, 2), slice(2, 5))
    assert not first[..., 2:].any()
    assert not second[..., :2].any()
    assert torch.equal(first + second, whole)
    solve(PROBLEMS["affine"], Look(), steps=1)
    assert seen[-1][0] == (slice(0, 3),)


def test_shares_of_a_call_add_up_and_fit_a_budget(compile):
    result = solve(BILINEAR, AltGDA(inner=2), GENTLE, calls=101, seeds=1, compile=compile)
    assert result.steps[-1] == 67
    np.testing.assert_array_equal(result.calls, np.ceil(1.5 * result.steps))


def test_a_player_who_is_not_there_is_named():
    class Third(Optimizer):
        def step(self, state, oracle, sizes):
            return State(oracle(state.x, player=2))

    with pytest.raises(InputError, match="player must be from 0 to 1 here, not 2"):
        solve(BILINEAR, Third(), steps=1)


def test_the_ratio_scales_both_stepsizes_of_the_second_player(compile):
    game = Bilinear(BILINEAR.coupling, sigma=0)
    x, matrix, factors = game.start.numpy(), game.dense_matrix().numpy(), np.r_[1, 1, 3, 3, 3]
    for t in range(1, 21):
        x = x - GENTLE.eta(t) * factors * (matrix @ (x - GENTLE.gamma(t) * factors * (matrix @ x)))
    listed = Power(0.2, 0.06, 0.2, 0.7, 9.0, [0.5, 1.5])
    for schedule in (UNEQUAL, listed):
        result = solve(game, "dseg", schedule, steps=20, seeds=1, compile=compile)
        np.testing.assert_allclose(result.points["last"][0], x, rtol=1e-12)


@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_every_method_takes_a_ratio_alone_and_in_a_batch(optimizer):
    problem = PROBLEMS[
        "matrix_game" if optimizer.objection(PROBLEMS["finite_sum"]) else "finite_sum"
    ]
    schedules = [GENTLE, UNEQUAL, replace(GENTLE, ratio=(2.0, 2.0))]
    plan = Plan(8, 2, output="average")
    batch = start_run(problem, [Setting(optimizer, s) for s in schedules], plan).complete(Monitor())
    doubled = replace(GENTLE, gamma1=0.2, eta1=0.06)
    for result, schedule in zip(batch, (GENTLE, UNEQUAL, doubled), strict=True):
        assert_same(result, solve(problem, optimizer, schedule, steps=8, seeds=2, output="average"))
    assert (batch[0].mean()[-1] != batch[1].mean()[-1]) == bool(optimizer.stepsizes)


def test_ratios_stay_with_their_settings_when_one_of_them_diverges(compile):
    schedules = [replace(GENTLE, ratio=1e9), UNEQUAL, GENTLE]
    run = start_run(BILINEAR, [Setting(DSEG(), s) for s in schedules], Plan(40, 2, compile=compile))
    lost, *kept = run.complete(Monitor())
    assert lost.steps[-1] < 40
    for result, schedule in zip(kept, schedules[1:], strict=True):
        assert_same(result, solve(BILINEAR, "dseg", schedule, steps=40, seeds=2))


@pytest.mark.parametrize(
    "problem", [Bilinear(dim=10), Quartic(coupling=np.eye(12, 9))], ids=["bilinear", "quartic"]
)
def test_the_cheaper_basis_keeps_the_players_apart(problem):
    run = start_run(problem, [Setting(AltGDA(2), UNEQUAL)] * 3, Plan(100, 2))
    assert run.snapshot()["process"]["turned"]
    assert_same(
        run.complete(Monitor())[0], solve(problem, AltGDA(2), UNEQUAL, steps=100, seeds=2), 1e-8
    )


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    ("method", "schedule"),
    [("dseg", UNEQUAL), (AltGDA(2), GENTLE), ("consensus", UNEQUAL), (Alternating(), UNEQUAL)],
    ids=["dseg", "alt_gda", "consensus", "own"],
)
@pytest.mark.parametrize(
    "problem",
    [Bilinear(payoffs(2, 3), sigma=0.3), Affine(np.triu(np.ones((3, 3))), split=1, sigma=0.3)],
    ids=["planes", "whole"],
)
def test_exact_mode_knows_the_players(problem, method, schedule, compile):
    exact = solve(problem, method, schedule, steps=20, mode="exact", compile=compile)
    sampled = solve(problem, method, schedule, steps=20, seeds=500, compile=False)
    np.testing.assert_array_equal(exact.calls, sampled.calls)
    assert (abs(exact.mean() - sampled.mean()) <= 4.5 * sampled.std() / 500**0.5 + 1e-9).all()


def test_the_theory_stands_aside():
    game, schedule = Bilinear(dim=2), Theory(ratio=2)
    assert solve(game, "dseg", Theory(), steps=5).notes["covered_by"]
    notes = solve(game, "dseg", schedule, steps=5).notes
    assert (notes["covered_by"], "bound" in notes) == ([], False)
    assert "schedule.ratio = 1" in notes["theory"]
    verdicts = coverage(game, schedule.resolve(game, DSEG()))
    assert not any(v.covers for name, v in verdicts.items() if name.startswith("Theorem"))


def test_each_of_three_players_has_a_stepsize():
    game = Game(players=[torch.ones(n) for n in (1, 2, 1)], field=lambda a, b, c, batch: (a, b, c))
    for ratio, expected in (([1, 2, 4], [0.9, 0.8, 0.8, 0.6]), (3, [0.9, 0.7, 0.7, 0.9])):
        result = solve(game, "alt_gda", Constant(eta1=0.1, ratio=ratio), steps=1, seeds=1)
        np.testing.assert_allclose(result.points["last"][0], expected, rtol=1e-6)
        assert result.oracle_calls == 1


@pytest.mark.parametrize(
    ("problem", "ratio", "words"),
    [
        ("affine", 2, "needs players"),
        ("planar", [1, 2, 3], "has 3 factors, and planar has 2 players"),
        ("planar", 0, "must be above 0"),
        ("planar", [1, "a"], "must be a finite number"),
    ],
)
def test_a_bad_ratio_is_refused(problem, ratio, words):
    with pytest.raises(InputError, match=f"^schedule.ratio: {words}"):
        solve(PROBLEMS[problem], "dseg", Auto(ratio=ratio))


def test_a_rule_that_slices_before_it_multiplies_is_told_what_to_do():
    class Sliced(Optimizer):
        def step(self, state, oracle, sizes):
            field = oracle(state.x)
            parts = [state.x[..., p] - sizes.eta * field[..., p] for p in oracle.players]
            return State(torch.cat(parts, -1))

    for problem in (BILINEAR, PROBLEMS["planar"]):
        with pytest.raises(InputError, match="multiply before you slice"):
            solve(problem, Sliced(), UNEQUAL, steps=2)


@pytest.mark.integration
def test_the_ratio_is_swept_and_tuned_from_the_command_line(bare_lab):
    small = "problem=planar run.steps=30 run.seeds=2 tracking.enabled=false"
    bare_lab(f"run -m {small} schedule.ratio=1,2,[1,2]")
    plain, second, listed = bare_lab.results()
    assert plain.engine_seconds == listed.engine_seconds, "they ran as one batch"
    assert plain.mean()[-1] != second.mean()[-1] == listed.mean()[-1]
    assert "schedule.ratio=" in bare_lab(
        f"sweep tune {small} optimizer=alt_gda hydra.sweeper.n_trials=3"
    )
