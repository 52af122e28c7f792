import csv
import json
import shutil
from itertools import permutations
from pathlib import Path

import optuna
import psutil
import pytest
from lab import wait_until

import saddlelab
from saddlelab import load_result
from saddlelab.lab.objective import tail_errors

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
    winner = load_result(next(lab.home.glob("leaderboard/pairs/*shgd/winner")))
    assert min(winner.seeds) == 2
    assert tail_errors(winner).mean() == pytest.approx(table["shgd"]["error"])
    with (lab.home / "leaderboard" / "leaderboard.csv").open(encoding="utf-8-sig") as file:
        lines = {line["method"]: line for line in csv.DictReader(file)}
    assert list(lines) == list(table)
    assert float(lines["shgd"]["schedule.eta1"]) == winner.config["schedule"]["eta1"]
    assert lines["HeavyDSEG"]["optimizer.momentum"] and not lines["shgd"]["optimizer.momentum"]
    studies = optuna.get_all_study_summaries("sqlite:///optuna.db")
    assert sorted(study.n_trials for study in studies) == [1, 3, 3]

    before, runs = rows(lab), len(lab.runs())
    lab(command)
    assert (rows(lab), len(lab.runs())) == (before, runs)
    assert runs == 1 + 3


@pytest.mark.integration
def test_a_winner_on_the_edge_is_flagged(bare_lab):
    (bare_lab.home / "mine" / "optimizer").mkdir(parents=True)
    (bare_lab.home / "mine/optimizer/timid.yaml").write_text(
        "name: gda\nsearch:\n  schedule.eta1: interval(0.0001, 0.001)\n"
    )
    text = bare_lab(
        f"leaderboard --config-dir mine problem=quartic optimizer=gda,timid {SMALL} "
        "schedule=constant schedule.ratio=1 tracking.enabled=false"
    )
    assert rows(bare_lab)["quartic", "gda optimizer=timid"]["on_edge"] == "schedule.eta1"
    assert "more trials may help" in text


@pytest.mark.integration
def test_a_stopped_leaderboard_goes_on_from_its_last_round(bare_lab, one_core, monkeypatch):
    from saddlelab.lab import session

    command = "leaderboard problem=planar optimizer=og run.calls=100 tracking.enabled=false"
    compute, sizes = session.compute, []

    def counted(batch, *more):
        sizes.append(len(batch))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        compute(batch, *more)

    monkeypatch.setattr(session, "compute", counted)
    assert bare_lab.attempt(command).code == 130
    bare_lab(command)
    resumed, stopped = rows(bare_lab), len(sizes)
    bare_lab(f"{command} run.force=true")
    assert rows(bare_lab) == resumed
    assert sizes[:2] + sizes[3:stopped] == sizes[stopped:]
    studies = optuna.get_all_study_summaries("sqlite:///optuna.db")
    assert [study.n_trials for study in studies] == [32, 32]


@pytest.mark.integration
def test_a_value_that_follows_a_searched_one_does_so_in_every_trial(bare_lab):
    bare_lab(
        f"leaderboard problem=planar optimizer=dseg schedule.eta1=${{schedule.gamma1}} {SMALL}"
    )
    (row,) = rows(bare_lab).values()
    assert row["settings"]["schedule.eta1"] == row["settings"]["schedule.gamma1"]
    assert "schedule.gamma1" in row["winner"] and "schedule.eta1" not in row["winner"]


@pytest.mark.integration
def test_its_workers_end_with_it(bare_lab):
    process = bare_lab.start("leaderboard problem=quartic optimizer=dseg,og run.calls=1e7")
    family = psutil.Process(process.pid)
    wait_until(lambda: sum("saddlelab" in str(c.cmdline()) for c in family.children()) >= 2)
    workers = family.children()
    process.kill()
    assert not psutil.wait_procs(workers, 20)[1] or all(w.status() == "zombie" for w in workers)


@pytest.mark.integration
def test_a_mistake_in_a_worker_is_told_at_its_line(bare_lab):
    (bare_lab.home / "late.py").write_text(
        "from saddlelab import Optimizer, State\n"
        "class Late(Optimizer):\n"
        "    stepsizes = ('eta',)\n"
        "    def step(self, state, oracle, sizes):\n"
        "        return State(state.x - sizes.eta * oracle(state.x) + 0 / (sizes.t < 50))\n"
    )
    command = (
        f"leaderboard problem=planar optimizer=og,custom optimizer.factory=late.py:Late {SMALL}"
    )
    assert "late.py, line 5: ZeroDivisionError" in bare_lab.refusal(command)


@pytest.mark.integration
def test_other_units_are_tried_on_request(bare_lab):
    bare_lab(f"leaderboard problem=planar problem.field_scale=1,100 optimizer=auto {SMALL}")
    first, second = (row["error"] for row in rows(bare_lab).values())
    assert first == pytest.approx(second, rel=1e-3)


@pytest.mark.integration
def test_an_interval_holds_what_other_searches_give():
    run = {"trials": 16, "calls": 400, "seeds": 2, "instances": True}
    frames = [
        saddlelab.leaderboard("quadratic", ["dseg", "og", "eg"], sampler_seed=seed, **run)
        .to_frame()
        .set_index("method")
        .sort_index()
        for seed in range(6)
    ]
    assert frames[0].error["og"] != frames[1].error["og"]
    for key, ends in (("error", "error"), ("ratio_to_best", "ratio"), ("rank", "rank")):
        held = [
            theirs[key].between(ours[f"{ends}_low"], ours[f"{ends}_high"]).mean()
            for ours, theirs in permutations(frames, 2)
        ]
        assert sum(held) >= 0.9 * len(held), key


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


@pytest.mark.integration
def test_another_launcher_gives_the_same_table(bare_lab):
    command = f"leaderboard problem=planar,matrix_game optimizer=dseg,og {SMALL} run.force=true"
    errors = []
    for launcher in ("batched", "joblib"):
        bare_lab.finish(bare_lab.start(f"{command} hydra/launcher={launcher}"))
        errors.append({pair: row["error"] for pair, row in rows(bare_lab).items()})
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


@pytest.mark.integration
def test_the_page_answers_first(bare_lab, browser_page):
    shutil.copy(Path(__file__).parents[2] / "examples" / "method.py", bare_lab.home)
    bare_lab(
        f"leaderboard problem=planar,finite_sum optimizer=svre,og,custom {SMALL} "
        "optimizer.factory=method.py:HeavyDSEG tracking.enabled=false"
    )
    page = browser_page
    page.context.set_offline(True)
    page.goto((bare_lab.home / "leaderboard/index.html").as_uri())
    page.wait_for_selector(".legendtext")
    assert "HeavyDSEG" in page.locator("h1 ~ .answer p").first.inner_text()
    assert page.locator("#standings td:first-child").all_inner_texts()[-1] == "SVRE"
    assert not set("*†") & set(page.locator("#standings").inner_text())
    assert page.locator(".duel:visible").count() == 0
    page.select_option("#rival", label="SVRE")
    assert "against SVRE, HeavyDSEG" in page.locator(".duel:visible").inner_text()
    for picture in ("ranks", "profile"):
        assert page.evaluate(f"document.querySelector('#{picture}').naturalWidth") > 500
    page.select_option("#x", "seconds")
    assert 0 < page.evaluate("document.querySelector('.chart').data[0].x.at(-1)") < 10
