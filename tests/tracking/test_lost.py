"""A store that is unreachable, a server that dies and a disk that fills."""

import errno
import os
import shlex
import socket
import tempfile
import time
from pathlib import Path

import pytest
from lab import SMALL, answers, free_port, wait_until

from saddlelab import load_result
from saddlelab.lab import compute, session

GRID = "-m schedule.eta1=0.05,0.1,0.2 run.batch_size=1"
KINDS = pytest.mark.parametrize(("kind", "jobs"), [("", 1), (GRID, 3)], ids=["single", "grid"])


def finished_jobs(lab):
    runs = [run for run in lab.runs() if "saddlelab.job" in run.data.tags]
    return [run for run in runs if run.info.status == "FINISHED"]


@pytest.mark.parametrize("kind", ["", GRID], ids=["single", "grid"])
@pytest.mark.parametrize("silent", [False, pytest.param(True, marks=pytest.mark.integration)])
def test_an_unreachable_server_is_named_within_seconds(bare_lab, kind, silent):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if silent:
            server.listen()
        uri = f"http://127.0.0.1:{server.getsockname()[1]}"
        began = time.monotonic()
        assert f"cannot reach {uri}" in bare_lab.refusal(f"run {kind} {SMALL} tracking.uri={uri}")
    assert time.monotonic() - began < 25
    assert not list(bare_lab.home.rglob("result.json"))


@pytest.mark.integration
def test_results_outlive_the_server_and_are_logged_once(lab, monkeypatch):
    port = free_port()
    uri = f"http://127.0.0.1:{port}"

    def serve():
        server = lab.start(
            f"server --backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port {port} "
            "--workers 1",
            program="mlflow",
            env={"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        )
        wait_until(lambda: answers(f"{uri}/health"))
        return server

    server, save = serve(), compute.save

    def save_and_lose_the_server(job, result):
        if job.folder.name == "1":
            lab.stop(server)
        return save(job, result)

    monkeypatch.setattr(compute, "save", save_and_lose_the_server)
    secret = uri.replace("://", "://alice:hunter2-secret@")
    text = lab.refusal(f"run {GRID} {SMALL} tracking.uri={secret}")
    assert "saddlelab sync" in text
    assert [result.status for result in lab.results()] == ["finished"] * 3
    assert len(finished_jobs(lab)) == 1
    assert "give --uri" in lab.refusal("sync")
    serve()
    assert "Logged 2 results" in lab(f"sync --uri {secret}")
    assert "Logged 0 results" in lab(f"sync --uri {secret}")
    finals = sorted(run.data.metrics["final_dist2"] for run in finished_jobs(lab))
    assert finals == sorted(result.mean()[-1] for result in lab.results())
    assert [run.info.status for run in lab.parents()] == ["FINISHED"]
    assert "RUNNING" not in {run.info.status for run in lab.runs()}
    assert "hunter2" not in text
    assert not [f for f in lab.home.rglob("*") if f.is_file() and b"hunter2" in f.read_bytes()]


@KINDS
def test_a_full_disk_loses_no_result(lab, monkeypatch, tmp_path, kind, jobs):
    def no_space(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    replace, start_run = Path.replace, compute.start_run

    def replace_elsewhere(draft, path):
        return no_space() if path.is_relative_to(lab.home) else replace(draft, path)

    def fill_the_disk(*arguments):
        patch.setattr(Path, "replace", replace_elsewhere)
        patch.setattr("mlflow.MlflowClient.log_artifact", no_space)
        return start_run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        patch.setattr(compute, "start_run", fill_the_disk)
        text = lab.refusal(f"run {kind} {SMALL}")
    assert f"Kept {jobs} result" in text.splitlines()[-1]
    assert text.splitlines()[-1].startswith("The disk is full")
    (advice,) = {line.partition("later: saddlelab ")[2] for line in text.splitlines()} - {""}
    (refuge,) = map(Path, shlex.split(advice)[1:])
    assert [load_result(folder).status for folder in refuge.iterdir()] == ["finished"] * jobs
    assert f"Logged {jobs} results" in lab(advice)
    assert "Logged 0 results" in lab(advice)
    assert len(finished_jobs(lab)) == jobs


def test_sync_does_not_repeat_a_run_whose_note_was_left_behind(lab, monkeypatch):
    monkeypatch.setattr(session, "remove_note", lambda folder: None)
    lab(f"run {SMALL}")
    assert "Logged 0 results" in lab("sync")
    assert len(lab.runs()) == 1
    assert not list(lab.home.rglob("unlogged.json"))
