"""Stores that move, have options or lose a run, and what is in them while work goes on."""

import csv
import shutil
from pathlib import Path

import pytest
from lab import SMALL, answers, free_port, wait_until

from saddlelab.core import private_names
from saddlelab.lab import compute
from saddlelab.tracking import owners
from saddlelab.tracking.location import local_folder

ENDLESS = "problem.dim=3 run.steps=1e9 run.seeds=2 run.compile=false"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("saddlelab.report.comparison.Comparison.write_summary", lambda *_: [])
    monkeypatch.setattr("saddlelab.report.figure.save_comparison", lambda *_: [])


def move(lab, monkeypatch, how):
    old, lab.home = lab.home, lab.home.with_name("renamed")
    how(old, lab.home)
    lab.uri = f"sqlite:///{lab.home / 'mlflow.db'}"
    monkeypatch.chdir(lab.home)
    return old


@pytest.mark.parametrize("how", [shutil.move, shutil.copytree])
@pytest.mark.integration
def test_a_moved_or_copied_folder_has_all_the_artifacts(lab, monkeypatch, how):
    lab(f"run {SMALL}")
    old = move(lab, monkeypatch, how)
    before = set(old.rglob("*"))
    lab(f"run {SMALL} optimizer=og")
    assert set(old.rglob("*")) == before
    assert len(lab.runs()) == 2
    for run in lab.runs():
        folder = local_folder(run.info.artifact_uri)
        assert folder.is_relative_to(lab.home)
        assert (folder / "result.json").exists()


def test_a_store_that_cannot_be_repointed_says_so(lab, monkeypatch, caplog):
    from saddlelab.tracking.tracker import Tracker

    lab(f"run {SMALL}")
    move(lab, monkeypatch, shutil.copytree)
    monkeypatch.setattr(private_names, "find", lambda name: None)
    assert not Tracker(lab.uri, "saddlelab", lab.home).lost
    assert "still keeps its artifacts in" in caplog.text


def test_a_dead_owner_is_known_after_its_folder_was_renamed(tmp_path):
    lock = tmp_path / "new/.saddlelab/owners/a.lock"
    lock.parent.mkdir(parents=True)
    lock.touch()
    owner = f"{owners.socket.gethostname()}:{tmp_path}/old/.saddlelab/owners/a.lock"
    assert owners.has_ended(owner, tmp_path / "new")
    assert not owners.has_ended(owner, tmp_path / "unrelated")


@pytest.mark.parametrize("uri", ["sqlite:///mlflow.db?timeout=60", "sqlite+pysqlite:///mlflow.db"])
@pytest.mark.integration
def test_a_uri_with_options_is_one_store(lab, uri):
    studies = uri.replace("mlflow.db", "optuna.db")
    lab(f"run {SMALL} tracking.uri={uri}")
    assert "Reported 1 run" in lab(f"report --uri {uri}")
    lab(
        f"sweep tune {SMALL} hydra.sweeper.n_trials=1 hydra.sweeper.storage={studies} "
        "tracking.enabled=false"
    )
    assert {path.name.removesuffix(".lock") for path in lab.home.glob("*.db*")} == {
        "mlflow.db",
        "optuna.db",
    }
    assert [run.info.status for run in lab.runs()] == ["FINISHED"]


@pytest.mark.integration
def test_a_folder_whose_name_looks_like_a_query(bare_lab, monkeypatch):
    (folder := bare_lab.home / "why? 100%25").mkdir()
    monkeypatch.chdir(folder)
    bare_lab(f"run {SMALL}")
    assert "Reported 1 run" in bare_lab("report")
    assert list(bare_lab.home.iterdir()) == [folder]


def test_mlflows_variables_choose_the_experiment_unless_a_key_does(lab, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "team")
    lab(f"run {SMALL}")
    lab(f"run {SMALL} tracking.experiment=saddlelab")
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", lab.runs("team")[0].info.experiment_id)
    assert "experiment 'team'" in lab(f"run {SMALL} optimizer=og")
    assert (len(lab.runs("team")), len(lab.runs())) == (2, 1)
    assert "Reported 2 runs" in lab("report")


@pytest.mark.integration
def test_a_job_that_several_sweeps_share_is_reported_once(lab):
    for command in ("-m optimizer=dseg,og", "-m optimizer=dseg,og,eg", "optimizer=eg"):
        lab(f"run {command} {SMALL}")
    assert "repeated by a later run: 3" in lab("report")
    with Path("report/table.csv").open() as file:
        assert [row["run"].split()[0] for row in csv.DictReader(file)] == ["dseg", "og", "eg"]


@pytest.mark.parametrize("victim", ["child", "parent"])
@pytest.mark.parametrize("served", [False, pytest.param(True, marks=pytest.mark.integration)])
def test_a_deleted_run_alone_is_left_out(lab, monkeypatch, served, victim):
    if served:
        port = free_port()
        lab.uri = f"http://127.0.0.1:{port}"
        options = f"--backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port {port}"
        env = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        lab.start(f"server {options} --workers 1", "mlflow", env)
        wait_until(lambda: answers(f"{lab.uri}/health"))
    save = compute.save

    def delete_and_save(job, result):
        if job.folder.name == "0":
            (run,) = lab.children() if victim == "child" else lab.parents()
            lab.client().delete_run(run.info.run_id)
        return save(job, result)

    monkeypatch.setattr(compute, "save", delete_and_save)
    text = lab(f"run -m {SMALL} optimizer=dseg,og,eg 'tracking.uri={lab.uri}'")
    assert text.count("was deleted from MLflow") == 1
    assert [run.info.status for run in lab.runs()] == ["FINISHED"] * 3
    assert "Logged 0 results" in lab("sync")


def test_points_shown_on_the_way_are_not_logged_twice(lab, monkeypatch):
    def history(run):
        client = lab.client()
        return {
            name: sorted(
                (m.step, m.value) for m in client.get_metric_history(run.info.run_id, name)
            )
            for name in run.data.metrics.keys() - {"engine_seconds"}
        }

    lab(f"run {SMALL}")
    monkeypatch.setattr(compute, "_SHOW_SECONDS", 0)
    monkeypatch.setattr(compute, "_WORK_PER_SHOWING", 0)
    lab(f"run {SMALL}")
    at_once, bit_by_bit = lab.runs()
    assert history(bit_by_bit) == history(at_once)
    times = lab.client().get_metric_history(bit_by_bit.info.run_id, "dist2")
    assert len({point.timestamp for point in times}) > 1


@pytest.mark.integration
@pytest.mark.parametrize("launcher", ["batched", "basic", "joblib", "submitit_local", "ray"])
def test_a_long_run_shows_its_curves_and_a_short_one_ends_meanwhile(lab, launcher):
    process = lab.start(f"run -m {ENDLESS} run.steps=50,1e9 hydra/launcher={launcher}")

    def seen():
        assert process.poll() is None, process.output.read_text()
        return [(run.info.status, "dist2" in run.data.metrics) for run in lab.children()]

    try:
        wait_until(lambda: seen() == [("FINISHED", True), ("RUNNING", True)])
        assert lab.children()[1].data.params["optimizer"] == "dseg"
    finally:
        lab.stop(process)
