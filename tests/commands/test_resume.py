"""Work that is repeated, stopped or killed goes on to the same numbers."""

import multiprocessing
import random
import re
import shlex
import shutil
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from lab import SMALL, wait_until

import saddlelab
from saddlelab import load_result
from saddlelab.cli import main
from saddlelab.engine.loop import Run

GRID = f"run -m {SMALL} schedule.eta1=0.05,0.1"
ENDLESS = "problem.dim=3 run.steps=1e9 run.seeds=2 run.compile=false run.checkpoint_seconds=0"
KINDS = pytest.mark.parametrize("kind", ["", "-m schedule.eta1=0.05,0.1"], ids=["single", "grid"])


def checkpoints(lab):
    return list(lab.home.glob(".saddlelab/checkpoints/[!.]*.pt"))


def statuses(lab):
    return Counter(run.info.status for run in lab.runs())


def curves(lab, kind):
    results = lab.results() if kind else [load_result(lab.latest("outputs"))]
    return [result.curve() for result in results]


def test_a_repeated_sweep_skips_its_jobs_until_it_is_forced(lab):
    lab(GRID)
    seconds = [result.engine_seconds for result in lab.results()]
    assert "2 of 2 jobs had finished before" in lab(GRID)
    assert [result.engine_seconds for result in lab.results()] == seconds
    assert (len(lab.parents()), statuses(lab)) == (1, {"FINISHED": 3})
    assert "finished before" not in lab(f"{GRID} run.force=true")
    assert lab.results()[0].engine_seconds != seconds[0]
    assert (len(lab.parents()), statuses(lab)) == (2, {"FINISHED": 6})


def test_a_changed_input_file_is_a_new_job(bare_lab):
    command = "run -m run.steps=50 problem.coupling=game.csv tracking.enabled=false"
    (bare_lab.home / "game.csv").write_text("1,0\n0,2\n")
    bare_lab(command)
    (before,) = bare_lab.results()
    (bare_lab.home / "game.csv").write_text("1,0\n0,3\n")
    assert "finished before" not in bare_lab(command)
    assert bare_lab.results()[0].mean()[-1] != before.mean()[-1]


@pytest.fixture
def stop_midway(monkeypatch):
    """Sends SIGTERM once, at the first checkpoint from step 100 on."""
    snapshot = Run.snapshot

    def signalling(run):
        if run.process.step >= 100:
            monkeypatch.setattr(Run, "snapshot", snapshot)
            signal.raise_signal(signal.SIGTERM)
        return snapshot(run)

    monkeypatch.setattr(Run, "snapshot", signalling)
    return f"{SMALL} run.checkpoint_seconds=0"


@KINDS
def test_a_stopped_job_goes_on_to_the_same_numbers(lab, stop_midway, kind):
    command = f"run {kind} {stop_midway} optimizer=og"
    assert lab.attempt(command).code == 143
    assert "Logged 0 results" in lab("sync")
    assert set(statuses(lab)) == {"KILLED"}
    assert 100 <= int(re.search(r"going on from step (\d+)", lab(command))[1]) < 200
    assert not checkpoints(lab)
    assert statuses(lab)["FINISHED"] == (3 if kind else 1)
    resumed = curves(lab, kind)
    lab(f"{command} run.force=true run.checkpoint_seconds=30 tracking.enabled=false")
    np.testing.assert_array_equal(resumed, curves(lab, kind))


def test_a_damaged_checkpoint_starts_the_job_again(bare_lab, stop_midway):
    command = f"run {stop_midway} tracking.enabled=false"
    bare_lab.refusal(command)
    (checkpoint,) = checkpoints(bare_lab)
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    assert "cannot be read" in bare_lab(command)
    assert bare_lab.summary()["status"] == "finished"


@pytest.mark.integration
@pytest.mark.parametrize(
    ("number", "kind"),
    [
        (signal.SIGINT, ""),
        (signal.SIGTERM, ""),
        (signal.SIGINT, "-m schedule.eta1=0.05,0.1"),
        (signal.SIGTERM, "-m schedule.eta1=0.05,0.1"),
        (signal.SIGTERM, "-m schedule.eta1=0.05,0.1 hydra/launcher=joblib"),
    ],
)
def test_a_signal_ends_the_runs_as_killed(lab, number, kind):
    process = lab.start(f"run {kind} {ENDLESS}")
    wait_until(lambda: checkpoints(lab) or process.poll() is not None)
    process.send_signal(number)
    assert "Traceback" not in lab.finish(process, code=128 + number, timeout=120)
    assert statuses(lab) == {"KILLED": 3 if kind else 1}


@pytest.mark.integration
@KINDS
def test_runs_are_closed_only_once_their_process_is_dead(lab, kind):
    count = 3 if kind else 1
    process = lab.start(f"run {kind} {ENDLESS}")
    wait_until(lambda: checkpoints(lab) or process.poll() is not None)
    lab(f"run {SMALL}")
    assert statuses(lab) == {"RUNNING": count, "FINISHED": 1}
    lab.stop(process)
    lab(f"run {SMALL}")
    assert statuses(lab) == {"KILLED": count, "FINISHED": 2}


@pytest.mark.integration
def test_a_sweep_killed_twenty_times_ends_like_an_undisturbed_one(lab):
    jobs, rng = 40, random.Random(0)
    command = (
        "run -m problem.dim=3 run.steps=2000 run.seeds=2 run.compile=false run.batch_size=2 "
        f"run.checkpoint_seconds=0.03 optimizer=anchored optimizer.gamma=range(1,{jobs + 1})"
    )
    # Real processes, forked from one that has paid for the imports.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["saddlelab.lab.grid", "mlflow.store.tracking.sqlalchemy_store"])

    def kill(finished, delay):
        """`delay` after a new job has begun with `finished` jobs done; with None, in start-up."""
        notes = "multirun/*/*/*/unlogged.json"
        old = set(lab.home.glob(notes))

        def working():
            done = len(list(lab.home.glob(".saddlelab/results/*/result.json")))
            return done >= finished and set(lab.home.glob(notes)) - old

        process = context.Process(target=main, args=(shlex.split(command),))
        process.start()
        try:
            wait_until(lambda: finished is None or working() or not process.is_alive())
            time.sleep(delay)  # the random moment itself
        finally:
            process.kill()
            process.join()
        assert process.exitcode == -signal.SIGKILL

    marks = sorted(rng.randrange(jobs // 2) for _ in range(17))
    for finished in [None, *marks[:8], None, *marks[8:], None]:
        kill(finished, rng.uniform(0, 1 if finished is None else 0.25))
    lab(command)
    disturbed = curves(lab, "grid")
    finished = [run for run in lab.children() if run.info.status == "FINISHED"]
    assert len(finished) == len({run.data.tags["saddlelab.job"] for run in finished}) == jobs
    assert [run.info.status for run in lab.parents()] == ["FINISHED"]
    assert set(statuses(lab)) == {"FINISHED", "KILLED"}
    lab(f"{command} run.force=true tracking.enabled=false")
    np.testing.assert_allclose(disturbed, curves(lab, "grid"), rtol=1e-12)
    logged = {float(r.data.params["optimizer.gamma"]): r.data.metrics["dist2"] for r in finished}
    expected = {r.config["optimizer"]["gamma"]: r.mean()[-1] for r in lab.results()}
    assert logged == pytest.approx(expected, rel=1e-12)


@pytest.mark.integration
def test_only_an_edit_that_can_alter_a_job_has_it_computed_again(bare_lab, tmp_path):
    source = shutil.copytree(Path(saddlelab.__file__).parent, tmp_path / "copy" / "saddlelab")
    command = f"-m saddlelab run -m {SMALL} optimizer=gda,og tracking.enabled=false"

    def reused_after(*edits):
        for name, old, new in edits:
            text = (source / name).read_text()
            assert old in text
            (source / name).write_text(text.replace(old, new, 1))
        env = {"PYTHONPATH": str(source.parent), "PYTHONDONTWRITEBYTECODE": "1"}
        said = bare_lab.finish(bare_lab.start(command, sys.executable, env))
        return int(found[1]) if (found := re.search(r"(\d) of 2 jobs had finished", said)) else 0

    assert reused_after() == 0
    assert (
        reused_after(
            ("engine/loop.py", '"""The one loop', '# A remark.\n\n"""Still the one loop'),
            ("report/style.py", '"font.size": 9', '"font.size": 8'),
            ("cli/summary.py", "_MAX_ROWS = 30", "_MAX_ROWS = 31"),
            ("tracking/records.py", "_THINNING = 5", "_THINNING = 4"),
            ("optimizers/anchored.py", "gamma: float = 1.0", "gamma: float = 2.0"),
            ("problems/analytic/quartic.py", "sigma: float = 0.5", "sigma: float = 0.4"),
        )
        == 2
    )
    assert reused_after(("optimizers/gda.py", "- sizes.eta *", "- 0.5 * sizes.eta *")) == 1
    assert reused_after(("engine/plan.py", "_RECORDS = 200", "_RECORDS = 100")) == 0
    assert reused_after(("core/noise.py", "\nimport ", "\nimport os\nimport ")) == 0
