"""Who maximises in a matrix game, and what a run says of its file and its strategies."""

import os
import subprocess

import numpy as np
import pandas as pd
import pytest
import torch

import saddlelab
from saddlelab.core.problem import measure
from saddlelab.problems import MatrixGame

WIN_RATES = ",strong,middle,weak\nstrong,0.5,0.7,0.9\nmiddle,0.3,0.5,0.6\nweak,0.1,0.4,0.5\n"
SHORT = "problem=matrix_game run.steps=300 run.seeds=2 tracking.enabled=false"


def findings(game, *point):
    return game.conclusions(torch.tensor([point], dtype=torch.float64))["findings"].split("\n")


@pytest.mark.parametrize(("row_player", "value"), [(None, 3), ("min", 3), ("max", 2)])
def test_the_value_is_in_the_tables_own_units(row_player, value):
    game = MatrixGame([[1, 3], [2, 4]], row_player=row_player, sigma=0)
    result = saddlelab.solve(game, "eg", steps=300, seeds=1)
    metrics = measure(game, torch.from_numpy(result.points["last"]))
    assert (float(metrics["value"]), float(metrics["gap"])) == pytest.approx((value, 0))
    assert findings(game, *result.points["last"][0])[-1] == f"The game's value is {value}."


def test_strategies_go_by_a_frames_labels_as_harmless_text():
    frame = pd.DataFrame(np.eye(2), index=["up", "down\x1b[2J\n"])
    assert findings(MatrixGame(frame), 0.25, 0.75, 1, 0) == [
        "The row player minimises and the column player maximises; "
        "problem.row_player=max swaps them.",
        "Rows played: down [2J  (75.0%), up (25.0%)",
        "Columns played (counted from 0): 0 (100.0%)",
        "The game's value is between 0 and 0.75.",
        "Noise with a standard deviation of 0.1 was added to the payoffs, so the strategies may be "
        "far off. problem.sigma=0 adds none, and `saddlelab solve FILE` gives the exact "
        "strategies.",
    ]


def test_a_large_value_still_shows_its_doubt():
    game = MatrixGame(np.eye(2) + 1e6, sigma=0)
    assert findings(game, 0.4, 0.6, 0.5, 0.5)[-1].endswith("between 1000000.5 and 1000000.6.")
    assert findings(game, 0.5, 0.5, 0.5, 0.5)[-1].endswith("value is 1000000.5.")


def test_a_wide_strategy_is_cut_short():
    game = MatrixGame("kuhn_poker")
    assert findings(game, *game.start)[2].endswith("5 (1.6%), 58 more (90.6% in all)")


def test_a_random_payoff_follows_its_seed():
    expected = np.random.default_rng(3).standard_normal((20, 20))
    np.testing.assert_array_equal(MatrixGame("random", seed=3).payoff, expected)


def test_an_unknown_role_is_refused():
    with pytest.raises(saddlelab.InputError, match=r"problem\.row_player.*Did you mean max"):
        MatrixGame(row_player="maxi")


@pytest.mark.integration
def test_a_sweep_says_once_what_it_read_and_who_plays_what(bare_lab):
    (bare_lab.home / "wins.csv").write_text(WIN_RATES)
    text = bare_lab(f"run -m {SHORT} problem.payoff=wins.csv problem.row_player=null,max")
    line = "problem.payoff: read wins.csv: 3 rows, 3 columns; skipped 1 header row, 1 label column"
    line += "; guessed sep=comma header=true index=true decimal=point"
    assert text.count(line) == 1
    least, most = (result.notes for result in bare_lab.results())
    assert least["read"] == most["read"] == line
    assert "row player minimises" in least["findings"] and "seeds): weak" in least["findings"]
    assert "row player maximises" in most["findings"] and "seeds): strong" in most["findings"]


def test_the_first_player_of_a_gambit_file_maximises(bare_lab):
    (bare_lab.home / "g.nfg").write_text('NFG 1 R "" { "A" "B" } { 2 2 } 3 -3 -2 2 -1 1 4 -4')
    assert "The row player maximises" in bare_lab(f"run {SHORT} problem.payoff=g.nfg")


def test_a_doubt_is_printed(bare_lab):
    (bare_lab.home / "m.csv").write_text("0.5,-1.25,\n-3,1.75,\n")
    assert "Warning: m.csv, column 3 is empty" in bare_lab(f"run {SHORT} problem.payoff=m.csv")


@pytest.mark.integration
@pytest.mark.parametrize(
    ("folder", "name"), [("plain", "wins.csv"), ("plain", "gagné.csv"), ("données", "wins.csv")]
)
def test_an_ascii_locale_gets_its_table(tmp_path, folder, name):
    (home := tmp_path / folder).mkdir()
    (home / name).write_text(WIN_RATES.replace("weak", "слабый"), "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = ["saddlelab", "run", *SHORT.split(), f"problem.payoff='{name}'"]
    text = subprocess.check_output(command, cwd=home, env=os.environ | ascii_only).decode()
    assert "Rows played" in text
    assert ("+/- std" if (folder + name).isascii() else "слабый") in text
