"""`.saddlelab/`: finished results and checkpoints, kept by job key so that work can resume."""

import io
import logging
import shutil
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job, digest, file_hash
from saddlelab.report.result import Result, load_result
from saddlelab.results.atomic import atomic_path
from saddlelab.results.disk import reason
from saddlelab.results.files import companions
from saddlelab.tracking.location import LEDGER

log = logging.getLogger(__name__)

_CHECKPOINT_FORMAT = 2


def _entry(job: Job) -> Path:
    return job.home / LEDGER / "results" / job.key


def _checksum(entry: Path) -> bytes:
    return digest({file.name: file_hash(file) for file in entry.glob("[!.]*.*")}).encode()


def keep_result(job: Job, folder: Path) -> None:
    entry = _entry(job)
    for name in (*companions(folder), "result.json"):
        with atomic_path(entry / name) as draft:
            shutil.copyfile(folder / name, draft)
    with atomic_path(entry / "checksum") as draft:  # last: an entry that has it is whole
        draft.write_bytes(_checksum(entry))


def kept_result(job: Job) -> Result | None:
    entry = _entry(job)
    with suppress(InputError, OSError):
        if (entry / "checksum").read_bytes() == _checksum(entry):
            return replace(load_result(entry), config=job.resolved)
        log.warning("The kept result %s is damaged, so its job starts again.", entry)
    return None


def _verified(path: Path) -> io.BytesIO:
    """A copy made of what passes the zip's checksums, which torch does not look at.

    A mere test would not do: torch obeys fields of the zip's directory that have no checksum.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        for member in source.infolist():
            target.writestr(member.filename, source.read(member))
    copy.seek(0)
    return copy


class Checkpoint:
    """Of one batch."""

    def __init__(self, batch: Sequence[Job]) -> None:
        name = digest([job.key for job in batch])
        self._path = batch[0].home / LEDGER / "checkpoints" / f"{name}.pt"

    def save(self, snapshot: dict[str, Any]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            # Given a file and not a path, torch lets the system's own error through.
            with atomic_path(self._path) as draft, draft.open("wb") as file:
                torch.save({"format": _CHECKPOINT_FORMAT, "run": snapshot}, file)
        except (OSError, RuntimeError) as error:  # torch reports a full disk as RuntimeError
            log.warning("No checkpoint was written (%s). The work goes on.", reason(error))

    def load(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        with suppress(Exception):  # zip, pickle and torch each have their own family of errors
            saved = torch.load(_verified(self._path), map_location="cpu", weights_only=True)
            if saved["format"] in (1, _CHECKPOINT_FORMAT):
                return saved["run"]
        log.warning("The checkpoint %s cannot be read, so its jobs start again.", self._path)
        return None

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
