"""Game trees and their methods, against OpenSpiel and SciPy."""

import sys

import numpy as np
import pyspiel
import pytest
import torch
from absl.logging import get_absl_handler
from open_spiel.python.algorithms import cfr, discounted_cfr, mmd_dilated
from open_spiel.python.algorithms.expected_game_score import policy_value
from open_spiel.python.algorithms.exploitability import nash_conv
from problems.small import assert_same, draw_samples
from scipy.optimize import linprog

import saddlelab
from saddlelab import InputError, solve
from saddlelab.optimizers import MMD
from saddlelab.problems import GameTree, MatrixGame
from saddlelab.schedules import Constant

# OpenSpiel imports absl, whose handler would close pytest's stream when Hydra sets up its logging.
get_absl_handler().python_handler.stream = sys.__stderr__

slow = pytest.mark.integration
DICE = "liars_dice(dice_sides=3)"
GOOFSPIEL = "goofspiel(num_cards=3,imp_info=True)"
BATTLESHIP = "battleship(board_width=2,board_height=2,ship_sizes=[1],ship_values=[1],num_shots=2)"
# The second player never moves, one outcome cannot happen, and the payoffs sum to 3.
BY_HAND = """EFG 2 R "by hand" { "one" "two" } ""
c "" 1 "" { "a" 1/4 "b" 3/4 "never" 0 } 0
p "" 1 1 "" { "l" "r" } 0
t "" 1 "" { 3, 0 }
t "" 2 "" { 0, 3 }
p "" 1 1 "" { "l" "r" } 0
t "" 3 "" { 0, 3 }
t "" 4 "" { 2, 1 }
t "" 5 "" { 1, 2 }
"""


def in_turn(name):
    return pyspiel.load_game_as_turn_based(name)


def random_plans(game, count):
    weights = torch.from_numpy(np.random.default_rng(0).random((count, len(game.start))))
    parts = zip(game.sets, game.domain.split(weights), strict=True)
    return torch.cat([own.play(part) for own, part in parts], -1)


@pytest.mark.parametrize(
    "name",
    [
        *("kuhn_poker", DICE, GOOFSPIEL, "matrix_rps"),
        *(pytest.param(name, marks=slow) for name in ("leduc_poker", BATTLESHIP, "liars_dice")),
    ],
)
def test_the_gap_and_the_value_are_open_spiels(name):
    game = in_turn(name)
    result = solve(GameTree(name, sampling="external", batch=8), "dseg", steps=5, seeds=2)
    policy = result.policy(seed=1)
    assert result.curve()[1, -1] == pytest.approx(nash_conv(game, policy), abs=1e-9)
    value = policy_value(game.new_initial_state(), [policy] * 2)[0]
    assert result.curve("value")[1, -1] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(("name", "value"), [("kuhn_poker", -1 / 18), ("leduc_poker", -0.08561)])
def test_the_built_in_pokers_need_no_open_spiel_and_are_its_games(name, value, monkeypatch):
    theirs = solve(GameTree(pyspiel.load_game(name)), "dcfr", steps=500, seeds=1, record_every=500)
    monkeypatch.setitem(sys.modules, "pyspiel", None)
    ours = solve(GameTree(name), "dcfr", steps=500, seeds=1, record_every=500)
    assert_same(ours, theirs, 0)
    assert ours.mean("value")[-1] == pytest.approx(value, abs=2e-5)
    for needs_it in (ours.policy, lambda: GameTree("liars_dice")):
        with pytest.raises(InputError, match=r"OpenSpiel.*saddlelab\[openspiel\]"):
            needs_it()


def test_a_game_from_text_gives_a_policy():
    result = solve(GameTree(game := pyspiel.load_efg_game(BY_HAND)), "pdhg", steps=60, seeds=1)
    GameTree(pyspiel.load_efg_game(BY_HAND.replace('1 1 ""', '1 1 "other"')))  # of the same shape
    assert result.mean("value")[-1] == pytest.approx(1.5)
    assert result.policy().action_probabilities(game.new_initial_state().child(0))[1] == 1


def test_a_command_notices_that_a_games_file_has_changed(bare_lab):
    command = """run problem=game_tree 'problem.game="efg_game(filename=my.efg)"' optimizer=dcfr"""
    for text, value in ((BY_HAND, 1.5), (BY_HAND.replace("{ 2, 1 }", "{ 0, 3 }"), 0.75)):
        (bare_lab.home / "my.efg").write_text(text)
        bare_lab(f"{command} run.steps=20 tracking.enabled=false")
        result = saddlelab.load(bare_lab.latest("outputs"))
        assert result.mean("value", "last")[-1] == pytest.approx(value)


def test_a_stored_result_gives_its_policy_and_only_for_its_game(tmp_path):
    (result := solve(GameTree(DICE), "cfr_plus", steps=9, seeds=1)).save(tmp_path / "run")
    stored = saddlelab.load(tmp_path / "run")
    gap = nash_conv(in_turn(DICE), stored.policy(output="last"))
    assert gap == pytest.approx(result.mean("gap", "last")[-1])
    with pytest.raises(InputError, match="not the one"):
        stored.policy(game="kuhn_poker")
    result = solve(GameTree(pyspiel.load_efg_game(BY_HAND)), "dcfr", steps=1, seeds=1)
    with pytest.raises(InputError, match="not the one"):
        result.policy(game=pyspiel.load_efg_game(BY_HAND.replace("{ 2, 1 }", "{ 0, 3 }")))


@pytest.mark.parametrize("name", ["kuhn_poker", pytest.param("leduc_poker", marks=slow)])
@pytest.mark.parametrize(
    ("method", "solver"), [("cfr_plus", cfr.CFRPlusSolver), ("dcfr", discounted_cfr.DCFRSolver)]
)
def test_regret_matching_is_open_spiels(name, method, solver):
    theirs = solver(in_turn(name))
    for _ in range(8):
        theirs.evaluate_and_update_policy()
    ours = solve(GameTree(name), method, steps=8, seeds=1).policy()
    expected = theirs.average_policy().action_probability_array
    np.testing.assert_allclose(ours.action_probability_array, expected, atol=1e-9)


def test_magnetic_mirror_descent_is_open_spiels():
    theirs = mmd_dilated.MMDDilatedEnt(in_turn(DICE), alpha=0.1, stepsize=2.0)
    for _ in range(6):
        theirs.update_sequences()
    ours = solve(GameTree(DICE), MMD(0.1, 0.0), Constant(eta1=2.0), steps=6, seeds=1).policy()
    expected = theirs.get_policies().action_probability_array
    np.testing.assert_allclose(ours.action_probability_array, expected, atol=1e-12)


@pytest.mark.parametrize("method", ["cfr_plus", "pcfr_plus", "dcfr", "mmd", "omwu"])
def test_a_table_and_its_tree_take_the_same_steps(method):
    gains = np.random.default_rng(0).normal(size=(3, 4))
    tree = GameTree(pyspiel.create_matrix_game(gains.tolist(), (-gains).tolist()))
    table = MatrixGame(gains, row_player="max", sigma=0)
    ours, theirs = (solve(g, method, Constant(0.3, 0.3), steps=20, seeds=2) for g in (tree, table))
    for metric in ("gap", "value"):
        np.testing.assert_allclose(ours.curve(metric), theirs.curve(metric), atol=1e-12)


def test_predictive_regret_matching_follows_its_equation():
    losses = np.random.default_rng(0).normal(size=(3, 3))
    plays, totals = np.full((2, 3), 1 / 3), np.zeros((2, 3))
    for _ in range(12):
        for own, matrix in enumerate((losses, -losses.T)):
            regret = plays[own] @ matrix @ plays[1 - own] - matrix @ plays[1 - own]
            totals[own] = (totals[own] + regret).clip(0)
            plays[own] = (weights := (totals[own] + regret).clip(0)) / weights.sum()
    result = solve(MatrixGame(losses, sigma=0), "pcfr_plus", steps=12, seeds=1)
    np.testing.assert_allclose(result.points["last"][0], plays.ravel(), atol=1e-12)


@pytest.mark.parametrize("name", ["leduc_poker", DICE])
@pytest.mark.parametrize("spread", [1e-9, 0.1, 3, 1e6])
def test_no_strategy_is_nearer_than_the_projection(name, spread):
    game, random = GameTree(name), np.random.default_rng(1)
    noise = np.stack(
        [random.normal(size=len(game.start)), random.integers(2, size=len(game.start))]
    )
    points = game.domain.split(random_plans(game, 2) + spread * torch.from_numpy(noise))
    for own, x in zip(game.sets, points, strict=True):
        nearest = own.project(x)
        np.testing.assert_allclose(own.play(nearest), nearest, atol=1e-13)
        slack = ((nearest - x) * (nearest - own.best_response(nearest - x))).sum(-1)
        assert nearest.min() >= 0 and slack.max() < 1e-11 * max(1, spread)


def test_a_best_response_is_a_linear_programs():
    own = GameTree(DICE).sets[1]
    (firsts, parents), eye = own._tree, np.eye(own.size)
    rows = [eye[a:b].sum(0) - eye[p] for a, b, p in zip(firsts, firsts[1:], parents, strict=False)]
    losses = np.random.default_rng(0).normal(size=own.size)
    least = linprog(losses, A_eq=[eye[0], *rows], b_eq=eye[0, : len(rows) + 1]).fun
    assert losses @ own.best_response(torch.from_numpy(losses)).numpy() == pytest.approx(least)


@pytest.mark.parametrize("sampling", ["external", "outcome"])
def test_sampled_play_has_no_bias(sampling):
    game = GameTree(DICE, sampling=sampling, batch=200)
    x = random_plans(game, 1).clamp(0.02)  # not quite feasible, as pdhg's points are
    fields = game.sampled_field(x, torch.from_numpy(draw_samples(game, 2000)))
    error = fields.std(0) / len(fields) ** 0.5
    assert error.max() > 0 and ((fields.mean(0) - game.field(x)).abs() <= 5 * error + 1e-12).all()


@pytest.mark.parametrize(
    "method", ["dcfr", *(pytest.param(m, marks=slow) for m in ("mmd", "dseg"))]
)
def test_a_sampled_tree_batches_and_resumes(method):
    assert saddlelab.check(GameTree("kuhn_poker", sampling="outcome", batch=4), method).ok


@pytest.mark.parametrize(
    ("game", "keys", "message"),
    [
        ("kuhn_poker(players=3)", {}, "two players, and has 3"),
        ("liars_dice_ir", {}, "perfect recall"),
        ("dark_hex_ir(board_size=2)", {}, "perfect recall"),
        ("chess", {}, "too large"),
        ("phantom_ttt", {}, "too large"),
        ("leduc_poker", {"max_nodes": 9000}, "too large.*max_nodes"),
        ("matrix_pd", {}, "zero-sum"),
        ("leduc", {}, "no game 'leduc'"),
        ("liars_dice(sides=3)", {}, "sides"),
        (3, {}, "OpenSpiel game or its name"),
        ("kuhn_poker", {"batch": 8}, "needs problem.sampling"),
    ],
)
def test_a_game_that_will_not_do_is_refused(game, keys, message):
    with pytest.raises(InputError, match=message):
        GameTree(game, **keys)
