"""Commands that start together, and workers that fail."""

import errno
import tempfile
from pathlib import Path

import pytest
from lab import SMALL

from saddlelab.cli import workers
from saddlelab.lab.compute import compute as real_compute


@pytest.mark.integration
def test_eight_commands_at_once_create_one_store_and_one_experiment(bare_lab):
    kinds = ["", "-m"] * 4
    started = [bare_lab.start(f"run {k} {SMALL} run.seed={n}") for n, k in enumerate(kinds)]
    for process in started:
        bare_lab.finish(process)
    names = sorted(found.name for found in bare_lab.client().search_experiments())
    assert names == ["Default", "saddlelab"]
    assert [run.info.status for run in bare_lab.runs()] == ["FINISHED"] * 12
    seeds = [run.data.params["run.seed"] for run in bare_lab.runs() if run.data.params]
    assert sorted(seeds) == list("01234567")


def test_a_failed_worker_is_named_and_the_others_finish(lab, monkeypatch):
    def compute(batch, *rest):
        if batch[0].folder.name == "0":
            raise RuntimeError("the node went away")
        real_compute(batch, *rest)

    monkeypatch.setattr(workers, "compute", compute)
    text = lab.refusal(f"run -m {SMALL} hydra/launcher=basic schedule.eta1=0.05,0.1")
    assert "1 of 2 jobs failed" in text
    assert "the node went away" in text
    assert [run.info.status for run in lab.children()] == ["FAILED", "FINISHED"]
    assert [run.info.status for run in lab.parents()] == ["FAILED"]


def test_a_worker_on_a_full_disk_still_hands_over_its_result(lab, monkeypatch, tmp_path):
    replace = Path.replace

    def replace_elsewhere(draft, path):
        if path.is_relative_to(lab.home):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(draft, path)

    def compute(batch, *rest):
        monkeypatch.setattr(Path, "replace", replace_elsewhere)
        real_compute(batch, *rest)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(workers, "compute", compute)
    lab.attempt(f"run -m {SMALL} hydra/launcher=basic")
    (run,) = lab.children()
    assert run.info.status == "FINISHED"
    assert run.data.metrics["final_dist2"] > 0
