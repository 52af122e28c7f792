"""Batches on Hydra's other launchers: each job that they launch carries one whole batch."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from saddlelab.errors import InputError
from saddlelab.experiment.arguments import quoted
from saddlelab.experiment.job import Job
from saddlelab.experiment.launcher import BatchedLauncher
from saddlelab.experiment.local_ray import keep_ray_local
from saddlelab.experiment.session import Batch, Executor
from saddlelab.experiment.work import compute
from saddlelab.io.atomic import write_json
from saddlelab.io.results import load_result

# Enough to keep the gain of batching, and few enough to leave work for several workers.
_BATCH_SIZE = 16
_CARRIED = ("config", "name", "role", "resolved", "key", "run_id")


def executor_for(launcher: Launcher, master: DictConfig) -> Executor:
    return launcher if isinstance(launcher, BatchedLauncher) else Carrier(launcher, master)


class Carrier:
    def __init__(self, launcher: Launcher, master: DictConfig) -> None:
        self._launcher, self._settings = launcher, master.hydra.launcher
        self._kind = master.hydra.runtime.choices["hydra/launcher"]
        self._folder = Path(master.hydra.runtime.cwd, master.hydra.sweep.dir, ".workers")
        # Hydra's basic launcher is the unbatched baseline: one job at a time.
        self.batch_size = 1 if self._kind == "basic" else _BATCH_SIZE
        self._launched = 0
        if self._kind == "ray":
            keep_ray_local(launcher)

    def execute(
        self, batches: list[Batch], begin: Callable[[Batch], None], end: Callable[[Batch], None]
    ) -> None:
        threads = self._threads(len(batches))
        # The local submitit launcher starts all that it is given at once.
        at_once = {"basic": 1, "submitit_local": max(1, _cores() // (threads or 1))}
        size = at_once.get(self._kind, len(batches))
        for first in range(0, len(batches), size):
            wave = batches[first : first + size]
            for batch in wave:
                begin(batch)
            files = [self._pack(batch, threads) for batch in wave]
            failure = None
            receipts: dict[Path, dict[str, Any]] = {}
            try:
                failure = self._launch(wave, files, receipts)
            finally:
                for batch, file in zip(wave, files, strict=True):
                    _collect(batch, receipts.get(file) or _read_receipt(file), failure)
                    end(batch)

    def _launch(
        self, wave: list[Batch], files: list[Path], receipts: dict[Path, dict[str, Any]]
    ) -> str | None:
        """Fills in `receipts`, and returns why a worker failed, if one did."""
        overrides = [
            [
                *batch[0].overrides,
                f"++batch_file={quoted(str(file))}",
                f"hydra.sweep.subdir={quoted(f'.workers/{file.stem}')}",
            ]
            for batch, file in zip(wave, files, strict=True)
        ]
        first, self._launched = self._launched, self._launched + len(wave)
        try:
            for file, returned in zip(files, self._launcher.launch(overrides, first), strict=True):
                receipts[file] = returned.return_value
        except Exception as error:
            return f"its worker failed: {type(error).__name__}: {error}"
        return None

    def _threads(self, batches: int) -> int | None:
        """Each worker's share of the cores."""
        if self._kind == "joblib":
            workers = self._settings.n_jobs if self._settings.n_jobs > 0 else _cores()
            return max(1, _cores() // min(workers, batches))
        if self._kind == "ray":
            return max(1, int(self._settings.ray.remote.get("num_cpus") or 1))
        if self._kind.startswith("submitit"):
            return self._settings.cpus_per_task or 1
        return None

    def _pack(self, batch: Batch, threads: int | None) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        file = self._folder / f"{uuid.uuid4().hex[:12]}.json"
        jobs = [
            {name: getattr(job, name) for name in _CARRIED}
            | {"folder": str(job.folder), "home": str(job.home), "limits": list(job.limits.items())}
            for job in batch
        ]
        write_json(file, {"threads": threads, "jobs": jobs})
        return file


def work_on(file: Path) -> dict[str, Any]:
    """A worker's whole task.

    Its receipt is both returned and written: a launch may fail as a whole, or the disk be full.
    """
    packed = json.loads(file.read_text(encoding="utf-8"))
    if packed["threads"]:
        torch.set_num_threads(packed["threads"])
    batch = [
        Job(
            **j
            | {"folder": Path(j["folder"]), "home": Path(j["home"]), "limits": dict(j["limits"])}
        )
        for j in packed["jobs"]
    ]
    try:
        compute(batch)
    finally:
        outcomes = [[str(job.folder), job.result is not None, job.error] for job in batch]
        receipt = {"threads": torch.get_num_threads(), "jobs": outcomes}
        with suppress(OSError):
            write_json(_receipt(file), receipt)
    return receipt


def _receipt(file: Path) -> Path:
    return file.with_suffix(".done.json")


def _read_receipt(file: Path) -> dict[str, Any] | None:
    path = _receipt(file)
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def _collect(batch: Batch, receipt: dict[str, Any] | None, failure: str | None) -> None:
    if receipt:
        for job, (folder, computed, error) in zip(batch, receipt["jobs"], strict=True):
            job.folder, job.error = Path(folder), error
            try:
                job.result = load_result(job.folder) if computed else None
            except InputError as unreadable:
                job.error = str(unreadable)
    for job in batch:
        if not job.done and not job.error:
            job.error = failure


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
