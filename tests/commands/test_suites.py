"""Named leaderboards, and the instances that they tune and rank on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import saddlelab
from saddlelab.core.errors import InputError
from saddlelab.lab.objective import level
from saddlelab.problems import Quadratic
from saddlelab.schedules import Power

TINY = "run.calls=200 run.seeds=1 hydra.sweeper.n_trials=4"


def test_each_seed_runs_on_an_instance_of_its_own():
    schedule = Power(0.5, 0.1)
    run = {"steps": 30, "seeds": 2, "seed": 3, "instances": True}
    together = saddlelab.compare("quadratic", ["dseg", "og"], schedule, **run)
    for place, seed in enumerate((3, 4)):
        alone = saddlelab.solve(Quadratic(seed=seed), "og", schedule, steps=30, seeds=1, seed=seed)
        np.testing.assert_allclose(together["og"].curve()[place], alone.curve()[0])
    assert together["og"].notes["floor"] == pytest.approx(alone.notes["floor"])
    with pytest.raises(InputError, match=r"planar has no problem\.seed"):
        saddlelab.solve("planar", **run)


def test_brief_records_keep_the_end_of_a_run():
    full, brief = (saddlelab.solve("planar", steps=999, brief=b) for b in (False, True))
    assert len(brief.steps) < len(full.steps) / 5
    assert level(brief) == level(full)


@pytest.mark.integration
def test_a_given_budget_outranks_a_games_own_also_if_it_is_the_usual_one(bare_lab):
    def trials(**given):
        board = saddlelab.leaderboard(None, "gda", suite="full", games="composite", **run | given)
        return board.rows[0]["trials"]

    run = {"calls": 50, "seeds": 1, "searches": 1}
    assert (trials(), trials(trials=192)) == (96, 192)
    command = "leaderboard --suite full hydra.sweeper.games=[composite] optimizer=gda run.calls=50"
    bare_lab(f"{command} hydra.sweeper.searches=1 hydra.sweeper.n_trials=192")
    assert saddlelab.load("leaderboard").rows[0]["trials"] == 192


def test_the_standings_offer_averaging_to_every_method(tmp_path):
    board = saddlelab.leaderboard(
        "quadratic",
        ["eg", "eg_average"],
        suite="quick",
        trials=8,
        calls=600,
        seeds=1,
        instances=True,
    )
    rows = board.to_frame().set_index(["standing", "method"])
    assert list(rows.output) == ["last", "last", "average", "average", "average", "last"]
    # Extragradient's last iterate stalls on a noisy bilinear game, and its average does not.
    assert rows.error["best"].max() < rows.error["last"].min() / 3
    assert set(rows.instances) == {3} and list(rows.trials) == [8, 8, 8, 8, 1, 1]
    assert board.results["eg on quadratic, best output"].seeds == [1, 2, 3]
    assert board.standing("best").results["eg on quadratic"].main_output == "average"
    assert [row[0] for row in board.standing("last").table()[1]] == list(rows.loc["last"].index)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("--suite quik", "Did you mean quick"),
        ("--suite quick hydra.sweeper.games=[ring]", "hydra.sweeper.games: unknown value"),
        ("hydra.sweeper.games=[auc]", "give --suite too"),
        ("--suite quick problem=planar optimizer=eg run.output=last", "ranks both"),
    ],
)
def test_bad_suites_are_refused(bare_lab, overrides, words):
    assert words in bare_lab.refusal(f"leaderboard {overrides}")


@pytest.mark.integration
def test_with_another_budget_the_quick_suite_computes_its_own_rivals(lab):
    shutil.copy(Path(__file__).parents[2] / "examples" / "method.py", lab.home)
    command = (
        f"leaderboard --suite quick optimizer.factory=method.py:HeavyDSEG {TINY} "
        "hydra.sweeper.games=[unequal_players,auc]"
    )
    assert "best output" in lab(command)
    folder = lab.home / "leaderboard"
    assert json.loads((folder / "leaderboard.json").read_text())["format"] == 3
    board = saddlelab.load(folder)
    rows = board.to_frame()
    assert len(rows) == 3 * 2 * 7 and not rows.stored.any() and "HeavyDSEG" in set(rows.method)
    assert set(rows[rows.problem == "auc"].metric) == {"test_auc"}
    assert rows[rows.trials > 1].winner.str.contains("schedule.ratio").all()
    assert saddlelab.load(board.run_id).to_frame().equals(rows)

    runs = len(lab.runs())
    lab(command)
    assert saddlelab.load(folder).to_frame().equals(rows) and len(lab.runs()) == runs

    config = next(folder.glob("pairs/*unequal_players-og/winner_best/best_config.yaml"))
    lab(f"sweep {config.relative_to(lab.home)} run.seed=1 run.seeds=3 hydra.sweep.dir=again")
    again = saddlelab.load(lab.home / "again" / "0")
    assert level(again) == pytest.approx(level(board.results["og on unequal_players, best output"]))


@pytest.mark.integration
def test_every_game_of_the_full_suite_runs_alike_from_python_and_in_workers(bare_lab):
    command = f"leaderboard --suite full optimizer=og {TINY} hydra.sweeper.n_trials=2"
    bare_lab.finish(bare_lab.start(f"{command} hydra/launcher=joblib tracking.enabled=false"))
    theirs = saddlelab.load(bare_lab.home / "leaderboard").to_frame()
    ours = saddlelab.leaderboard(None, "og", suite="full", trials=2, calls=200, seeds=1).to_frame()
    assert ours.problem.nunique() == 11
    assert set(ours.problem[ours.error.isna()]) <= {"gaussian_gan"}  # where both trials diverge
    assert list(ours.error) == pytest.approx(list(theirs.error), rel=1e-6, abs=1e-3, nan_ok=True)
