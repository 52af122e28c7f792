"""`saddlelab report`, on a real store."""

import csv
import shutil
import sqlite3
import sys
from pathlib import Path

import pytest
from lab import SMALL, answers, free_port, wait_until

from saddlelab.results.files import RESULT_FILES
from saddlelab.tracking.records import Record
from saddlelab.tracking.tracker import Tracker

FORMATS = Path(__file__).parents[1] / "data" / "formats"
RESULT = FORMATS / "result-1"


def table(folder="report"):
    with Path(folder, "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def names():
    return sorted(row["run"] for row in table())


def log(tracker, name, parent=None, role=None, status="FINISHED", files=RESULT_FILES):
    run = tracker.open_run(name, name, parent, {"saddlelab.role": role} if role else {})
    record = Record([], {}, {"saddlelab.status": "finished"})
    tracker.log(run, record, [RESULT / name for name in files])
    tracker.close(run, status)
    assert not tracker.lost
    return run


@pytest.fixture
def tracker(lab):
    return Tracker(lab.uri, "saddlelab", lab.home)


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr("saddlelab.report.figure.save_comparison", lambda *_, **__: [])


def test_the_table_holds_the_chosen_curve_of_each_run(lab):
    lab(f"run -m optimizer=dseg,eg {SMALL}")
    assert "Reported 2 runs. Left out 1 (parents: 1)" in lab(
        "report --metric field_norm2 --x calls"
    )
    means = sorted(float(row["final mean"]) for row in table())
    assert means == sorted(result.mean("field_norm2")[-1] for result in lab.results())
    slopes = sorted(float(row["slope"]) for row in table())
    assert slopes == sorted(result.slope("field_norm2") for result in lab.results())
    for row in table():
        assert (float(row["95% low"]) + float(row["95% high"])) / 2 == pytest.approx(
            float(row["slope"])
        )
    assert Path("report/curves.pdf").read_bytes().startswith(b"%PDF")
    assert Path("report/curves.png").read_bytes().startswith(b"\x89PNG")


def test_equal_names_gain_the_setting_that_differs(lab, no_figures):
    for steps in (20, 30):
        lab(f"run problem.dim=3 run.seeds=2 run.steps={steps} tracking.name=twin")
    lab("report")
    assert names() == ["twin [run.steps=20]", "twin [run.steps=30]"]


def test_what_is_left_out_is_counted(lab, tracker, no_figures, caplog):
    log(tracker, "winner", role="winner")
    log(tracker, "trial 0", role="trial 0")
    log(tracker, "stopped", status="KILLED")
    log(tracker, "bare", files=[])
    lab.client().create_run(lab.runs()[0].info.experiment_id)
    text = lab("report") + caplog.text
    assert names() == ["winner"]
    for words in ("trials: 1", "unfinished: 1", "not made by saddlelab: 1", "read run 'bare'"):
        assert words in text
    lab("report --filter \"attributes.run_name != 'winner'\"")
    assert names() == ["stopped", "trial 0"]


def test_parents_are_chosen_by_id_or_latest_name(lab, tracker, no_figures):
    old, new = (tracker.open_parent("it's 100%", key, reuse=False) for key in "ab")
    log(tracker, "older", old)
    first, second = log(tracker, "same", new), log(tracker, "same", new)
    log(tracker, "other", new)
    log(tracker, "alone")
    lab('report --parent "it\'s 100%"')
    twins = sorted(f"same [{run[:8]}]" for run in (first, second))
    assert names() == ["other", *twins]
    lab(f"report --parent {old} --parent {new} --filter \"attributes.run_name != 'other'\"")
    assert names() == ["older", *twins]


def test_mistakes_are_explained(lab, tracker):
    log(tracker, "one")
    for options, words in {
        "--experiment sadlelab": "Did you mean saddlelab?",
        "--parent nothing": "--parent: no sweep",
        "--filter nonsense": "--filter:",
        "--filter \"params.a = 'b'\"": "No runs to report",
        "--metric dist": "--metric: unknown value",
        "--output none": "--output: unknown value",
        "--out mlflow.db": "is a file",
        "--uri sqlite:///missing/mlflow.db": "There are no runs at",
    }.items():
        assert words in lab.refusal(f"report {options}")
    assert not Path("missing").exists()
    assert not Path("report").exists()


def test_a_moved_store_of_format_1_is_read(bare_lab, no_figures):
    shutil.copytree(FORMATS / "mlflow-1", bare_lab.home, dirs_exist_ok=True)
    database = sqlite3.connect("mlflow.db")
    database.executescript(f"BEGIN;{Path('mlflow.sql').read_text('utf-8')}COMMIT;")
    database.close()
    bare_lab("report --parent archived")
    assert names() == ["kept"]
    (row,) = table()
    assert (row["status"], row["final mean"]) == ("diverged: 1 of 2 seeds", "")
    assert row["oracle calls"] == "20"


@pytest.mark.integration
def test_a_server_is_read_without_torch(lab):
    port = free_port()
    uri = f"http://127.0.0.1:{port}"
    lab.start(
        f"server --backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port {port} "
        "--workers 1",
        program="mlflow",
        env={"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
    )
    wait_until(lambda: answers(f"{uri}/health"), 90)
    tracker = Tracker(uri, "saddlelab", lab.home)
    log(tracker, "remote")
    log(tracker, "bare", files=[])
    assert lab.runs()[0].info.artifact_uri.startswith("mlflow-artifacts:")
    code = "import sys, saddlelab.cli as c; c.main(); assert 'torch' not in sys.modules"
    text = lab.finish(lab.start(f'-c "{code}" report --uri {uri}', program=sys.executable), 0, 90)
    assert "Cannot read run 'bare'" in text
    assert names() == ["remote"]
    assert "--filter:" in lab.refusal(f"report --uri {uri} --filter nonsense")


@pytest.mark.integration
def test_the_page_works_offline_and_names_stay_text(lab, browser_page):
    script = "<script>alert(1)</script>"
    lab(f"run {SMALL} optimizer=dseg \"tracking.name='{script}'\"")
    lab(f"run {SMALL} optimizer=eg \"tracking.name='=1+1'\"")
    lab(f"run {SMALL} optimizer=og \"tracking.name='a_b%'\"")
    lab("report")
    assert names() == ["'=1+1", script, "a_b%"]
    latex = Path("report/table.tex").read_text()
    assert r"a\_b\% &" in latex
    assert "=1+1 &" in latex
    assert "<script>" not in latex

    page, address, trouble = browser_page, (lab.home / "report/index.html").as_uri(), []
    page.set_default_timeout(15_000)
    page.context.set_offline(True)
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url != address and trouble.append(request.url))
    page.goto(address)
    page.wait_for_selector(".legendtext")
    assert page.locator(".legendtext").all_text_contents() == [script, "=1+1", "a_b%"]
    assert page.locator("td:first-child:not(.theory)").all_inner_texts() == [script, "=1+1", "a_b%"]

    def first(key):
        return page.evaluate(f"document.querySelector('.chart').data[0].{key}")

    page.evaluate(
        "Plotly.Fx.hover(document.querySelector('.chart'), [{curveNumber: 0, pointNumber: 5}])"
    )
    assert script in page.locator(".hovertext").text_content()
    assert first("x")[-1] == 200
    page.select_option("#x", "calls")
    assert first("x")[-1] == 400
    page.locator(".legendtoggle").first.click()
    page.wait_for_function("document.querySelector('.chart').data[0].visible === 'legendonly'")
    page.select_option(".metric", "field_norm2")
    expected = lab.runs()[0].data.metrics["final_field_norm2"]
    assert first("y")[-1] == pytest.approx(expected, rel=1e-3)
    assert first("visible") == "legendonly"
    assert trouble == []
