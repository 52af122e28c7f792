"""`.saddlelab/`: finished results and checkpoints, kept by job key so that work can resume."""

import logging
import pickle
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job, digest
from saddlelab.report.result import Result, load_result
from saddlelab.results.atomic import atomic_path
from saddlelab.results.files import companions
from saddlelab.tracking.location import LEDGER

log = logging.getLogger(__name__)

_CHECKPOINT_FORMAT = 1


def _entry(job: Job) -> Path:
    return job.home / LEDGER / "results" / job.key


def keep_result(job: Job, folder: Path) -> None:
    # result.json goes last: an entry that has it is whole.
    for name in (*companions(folder), "result.json"):
        with atomic_path(_entry(job) / name) as draft:
            shutil.copyfile(folder / name, draft)


def kept_result(job: Job) -> Result | None:
    try:
        return replace(load_result(_entry(job)), config=job.resolved)
    except InputError:
        return None


class Checkpoint:
    """Of one batch."""

    def __init__(self, batch: Sequence[Job]) -> None:
        name = digest([job.key for job in batch])
        self._path = batch[0].home / LEDGER / "checkpoints" / f"{name}.pt"

    def save(self, snapshot: dict[str, Any]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._path) as draft:
                torch.save({"format": _CHECKPOINT_FORMAT, "run": snapshot}, draft)
        except (OSError, RuntimeError) as error:  # torch reports a full disk as RuntimeError
            log.warning("No checkpoint was written (%s). The work goes on.", error)

    def load(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            log.warning("The checkpoint %s cannot be read, so its jobs start again.", self._path)
            return None
        return saved["run"] if saved["format"] == _CHECKPOINT_FORMAT else None

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
