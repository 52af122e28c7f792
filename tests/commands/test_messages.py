"""What a command says when its disk, its folder or its pipe fails, and while it is busy."""

import logging
import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import mlflow
import pytest
import sqlalchemy
from lab import SMALL

import saddlelab
from saddlelab.engine import progress
from saddlelab.lab import resume
from saddlelab.lab.search.rounds import Search

TINY = {"calls": 20, "seeds": 2}


def test_a_study_that_fills_the_disk_ends_with_one_line(bare_lab, monkeypatch):
    def tell(self, outcomes):
        with sqlalchemy.create_engine("sqlite:///small.db").connect() as connection:
            connection.exec_driver_sql("pragma max_page_count = 1")
            connection.exec_driver_sql("create table trials (value)")

    monkeypatch.setattr(Search, "tell", tell)
    text = bare_lab.refusal(f"sweep tune {SMALL} hydra.sweeper.n_trials=2 tracking.enabled=false")
    (line,) = text.splitlines()
    assert line.startswith("The disk is full")
    assert f"Kept 2 results in {bare_lab.latest()}." in line


def test_a_store_that_fills_the_disk_prints_no_traceback(lab, caplog):
    def no_more_pages(connection, *_):
        connection.execute("pragma max_page_count = 1")

    logging.getLogger("mlflow").addHandler(caplog.handler)
    sqlalchemy.event.listen(sqlalchemy.Pool, "checkout", no_more_pages)
    try:
        text = lab.refusal(f"run {SMALL}")
    finally:
        sqlalchemy.event.remove(sqlalchemy.Pool, "checkout", no_more_pages)
        logging.getLogger("mlflow").removeHandler(caplog.handler)
    assert "(the disk is full)" in text.splitlines()[-1]
    assert "saddlelab sync" in text.splitlines()[-1]
    assert not [record for record in caplog.records if record.exc_info]


def test_a_checkpoint_on_a_full_disk_says_so_once(bare_lab, monkeypatch):
    @contextmanager
    def full(path):
        yield Path("/dev/full") if path.suffix == ".pt" else path.with_name("draft")

    monkeypatch.setattr(resume, "atomic_path", full)
    text = bare_lab(f"run {SMALL} run.checkpoint_seconds=0 tracking.enabled=false")
    assert text.count("No checkpoint was written (the disk is full)") == 1


@pytest.mark.integration
@pytest.mark.parametrize("command", ["run", "run -m", "sweep tune hydra.sweeper.n_trials=2"])
def test_the_advice_in_a_read_only_folder_works(tmp_path, command):
    (home := tmp_path / "read-only").mkdir(0o555)
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)

    def run(more=""):
        words = [*as_a_user, "saddlelab", *f"{command} {SMALL} {more}".split()]
        return subprocess.run(words, cwd=home, capture_output=True, text=True)

    (line,) = run().stderr.splitlines()
    advice = line.partition("To write elsewhere, add ")[2]
    done = run(advice.replace("FOLDER", str(tmp_path / "elsewhere")))
    assert done.returncode == 0, done.stderr
    assert list((tmp_path / "elsewhere").rglob("result.json"))


@pytest.mark.parametrize(
    "command",
    [
        "--help",
        "list",
        pytest.param(f"run {SMALL}", marks=pytest.mark.integration),
        pytest.param(f"run -m {SMALL} optimizer=dseg,og", marks=pytest.mark.integration),
    ],
)
def test_a_closed_pipe_is_met_with_silence(tmp_path, command):
    reading, writing = os.pipe()
    os.close(reading)
    words = ["saddlelab", *command.split()]
    done = subprocess.run(words, cwd=tmp_path, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert not done.stderr
    results = [*tmp_path.glob("outputs/**/result.json"), *tmp_path.glob("multirun/**/result.json")]
    assert len(results) == ("run" in words) + ("-m" in words)


def test_piped_work_says_now_and_then_how_far_it_is(capsys, monkeypatch):
    def said():
        saddlelab.leaderboard(["planar", "sextic"], ["dseg", "og"], trials=2, **TINY)
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 1e9)
    assert not said()
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    lines = {re.sub(r" after \d\d:\d\d$", "", line) for line in said().splitlines()}
    assert "tuning: 24 of 24 trials" in lines
    assert not [line for line in lines if "steps" in line]


def test_tracked_calls_nest_under_the_users_own_run(lab, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", lab.uri)
    mine = lab.client().create_experiment("mine", (lab.home / "mlartifacts").as_uri())
    for _ in range(2):  # the second time it resumes, and still belongs to the new run
        with mlflow.start_run(experiment_id=mine) as outer:
            one = saddlelab.solve("planar", track=True, **TINY)
            several = saddlelab.compare("planar", ["dseg", "og"], track=True, **TINY)
            assert mlflow.get_run(outer.info.run_id).info.status == "RUNNING"
        parents = {r.info.run_id: r.data.tags.get("mlflow.parentRunId") for r in lab.runs("mine")}
        assert parents[one.run_id] == parents[several.run_id] == outer.info.run_id
        assert parents[several["og"].run_id] == several.run_id
    assert list(saddlelab.load(several.run_id)) == ["dseg", "og"]
    assert not lab.runs()
