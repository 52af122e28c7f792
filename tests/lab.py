"""Drives `saddlelab` in a folder, in this process or in a new one, and reads what it stored."""

import json
import logging
import os
import shlex
import signal
import socket
import subprocess
import time
from contextlib import suppress
from types import SimpleNamespace

import requests

from saddlelab import load_result
from saddlelab.cli import main

SMALL = "problem.dim=3 run.steps=200 run.seeds=3"


class Lab:
    def __init__(self, home, capsys):
        self.home, self._capsys, self._processes = home, capsys, []
        self.uri = f"sqlite:///{home / 'mlflow.db'}"

    def attempt(self, command):
        """In this process, which saves seconds of imports."""
        from saddlelab.data.readers.account import say_once
        from saddlelab.lab.build import forget_problems
        from saddlelab.lab.user_code import _run_file

        forget_problems()
        _run_file.cache_clear()
        say_once.cache_clear()
        handlers, factory = logging.root.handlers[:], logging.getLogRecordFactory()
        code, message = 0, ""
        try:
            main(shlex.split(command))
        except SystemExit as end:
            code, message = (1, end.code) if isinstance(end.code, str) else (end.code or 0, "")
        finally:
            logging.root.handlers[:] = handlers
            logging.setLogRecordFactory(factory)
        out, err = self._capsys.readouterr()
        return SimpleNamespace(code=code, text=out + err + message)

    def __call__(self, command):
        outcome = self.attempt(command)
        assert outcome.code == 0, outcome.text
        return outcome.text

    def refusal(self, command):
        outcome = self.attempt(command)
        assert outcome.code != 0, outcome.text
        return outcome.text

    def start(self, command, program="saddlelab", env=None):
        """As a real process. Its output goes to the file `process.output`."""
        output = self.home.parent / f"process-{len(self._processes)}.txt"
        with output.open("w") as file:
            process = subprocess.Popen(
                [program, *shlex.split(command)],
                cwd=self.home,
                env=os.environ | (env or {}),
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        process.output = output
        self._processes.append(process)
        return process

    def finish(self, process, code=0, timeout=900):
        assert process.wait(timeout) == code, process.output.read_text()
        return process.output.read_text()

    def stop(self, process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def stop_all(self):
        for process in self._processes:
            self.stop(process)

    def client(self):
        from mlflow import MlflowClient

        return MlflowClient(self.uri)

    def runs(self, experiment="saddlelab"):
        """Oldest first."""
        found = self.client().get_experiment_by_name(experiment)
        runs = self.client().search_runs([found.experiment_id]) if found else []
        return sorted(runs, key=lambda run: run.info.start_time)

    def children(self):
        return [run for run in self.runs() if "mlflow.parentRunId" in run.data.tags]

    def parents(self):
        return [run for run in self.runs() if "saddlelab.sweep" in run.data.tags]

    def latest(self, kind="multirun"):
        return max((self.home / kind).glob("*/*"))

    def results(self, folder=None):
        """Those of a multirun, by job number."""
        jobs = [path for path in (folder or self.latest()).iterdir() if path.name.isdigit()]
        return [load_result(job) for job in sorted(jobs, key=lambda job: int(job.name))]

    def summary(self):
        return json.loads((self.latest("outputs") / "result.json").read_text())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def answers(url):
    try:
        return requests.get(url, timeout=2).ok
    except requests.RequestException:
        return False
