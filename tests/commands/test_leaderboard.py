import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from saddlelab import load_result
from saddlelab.lab.objective import tail_errors
from saddlelab.lab.ranking.rows import standings

SMALL = "run.calls=200 run.seeds=2 hydra.sweeper.n_trials=3"


def rows(lab):
    table = json.loads((lab.home / "leaderboard" / "leaderboard.json").read_text())["rows"]
    return {(row["problem"], row["method"]): row for row in table}


@pytest.mark.integration
def test_methods_get_one_budget_and_are_ranked_on_fresh_seeds(lab):
    shutil.copy(Path(__file__).parents[2] / "examples" / "method.py", lab.home)
    command = (
        f"leaderboard problem=planar optimizer=shgd,svre,dseg_adaptive,custom {SMALL} "
        "optimizer.factory=method.py:HeavyDSEG"
    )
    lab(command)
    table = {method: row for (_, method), row in rows(lab).items()}
    assert "needs a finite sum" in table["svre"]["note"]
    ranked = [table[name] for name in ("shgd", "dseg_adaptive", "HeavyDSEG")]
    assert [row["calls"] for row in ranked] == [200, 200, 200]
    assert [row["trials"] for row in ranked] == [3, 1, 3]
    assert [row["rank"] for row in sorted(ranked, key=lambda row: row["error"])] == [1, 2, 3]
    assert all(row["error_low"] < row["error"] < row["error_high"] for row in ranked)
    assert table["shgd"]["ratio_to_floor"] == pytest.approx(table["shgd"]["error"] * 180, rel=0.05)
    scaled = table["dseg_adaptive, field × 100"]
    assert scaled["error"] == pytest.approx(table["dseg_adaptive"]["error"])
    winner = load_result(next(lab.home.glob("leaderboard/pairs/*shgd/winner")))
    assert min(winner.seeds) == 2
    assert tail_errors(winner).mean() == pytest.approx(table["shgd"]["error"])
    with (lab.home / "leaderboard" / "leaderboard.csv").open(encoding="utf-8-sig") as file:
        assert len(list(csv.DictReader(file))) == 6

    before, runs = rows(lab), len(lab.runs())
    lab(command)
    assert (rows(lab), len(lab.runs())) == (before, runs)
    assert runs == 1 + 5


@pytest.mark.integration
def test_a_winner_on_the_edge_is_flagged(bare_lab, figures):
    (bare_lab.home / "mine" / "optimizer").mkdir(parents=True)
    (bare_lab.home / "mine/optimizer/timid.yaml").write_text(
        "name: dseg\nsearch:\n  schedule.eta1: interval(0.0001, 0.001)\n"
    )
    text = bare_lab(
        f"leaderboard --config-dir mine problem=planar optimizer=dseg,timid {SMALL} "
        "tracking.enabled=false"
    )
    assert rows(bare_lab)["planar", "dseg optimizer=timid"]["on_edge"] == "schedule.eta1"
    assert "* (2)" in text


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("run.steps=10", "set run.calls"),
        ("optimizer=svre", "needs a finite sum"),
        ("optimizer=dseg run.calls=100,200", "must be the same for all"),
    ],
)
def test_an_unfair_or_empty_contest_is_refused(bare_lab, overrides, words):
    assert words in bare_lab.refusal(f"leaderboard problem=planar {overrides}")


def test_differences_are_paired_and_divergence_ranks_last():
    shared = np.random.default_rng(0).exponential(size=20)
    lost = np.where(np.arange(20) == 3, np.nan, shared / 100)
    best, second, last, guest = standings(np.array([shared, shared + 0.01, lost, shared / 2]), 3)
    assert second.error.low < best.error.high, "unpaired, the two could not be told apart"
    assert tuple(second.difference) == pytest.approx((0.01, 0.01, 0.01))
    assert [tuple(place.rank) for place in (best, second, last)] == [(n, n, n) for n in (1, 2, 3)]
    assert (guest.rank.value, guest.ratio) == (1, 0.5)


@pytest.mark.integration
def test_another_launcher_gives_the_same_table(bare_lab):
    command = f"leaderboard problem=planar,matrix_game optimizer=dseg,og {SMALL} run.force=true"
    errors = []
    for launcher in ("batched", "joblib"):
        bare_lab.finish(bare_lab.start(f"{command} hydra/launcher={launcher}"))
        errors.append({pair: row["error"] for pair, row in rows(bare_lab).items()})
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


@pytest.mark.integration
def test_the_page_has_the_rank_plot_the_table_and_the_curves(bare_lab, browser_page):
    bare_lab(f"leaderboard problem=planar,quartic optimizer=dseg,og {SMALL} tracking.enabled=false")
    page = browser_page
    page.context.set_offline(True)
    page.goto((bare_lab.home / "leaderboard/index.html").as_uri())
    page.wait_for_selector(".legendtext")
    assert page.evaluate("document.querySelector('#ranks').naturalWidth") > 500
    assert sorted(page.locator("#standings td:first-child").all_inner_texts()) == ["dseg", "og"]
    assert sorted(page.locator(".legendtext").all_text_contents()) == ["DSEG", "DSEG", "OG", "OG"]
