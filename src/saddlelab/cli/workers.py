"""Batches on Hydra's other launchers: each job that they launch computes one whole batch.

The command and its workers talk through files: a batch, its curves so far, and its receipt.
"""

import json
import multiprocessing
import os
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from saddlelab.cli.arguments import opened, quoted
from saddlelab.core.errors import InputError
from saddlelab.core.private_names import require
from saddlelab.lab.compute import compute
from saddlelab.lab.job import Job, Outcome, is_final
from saddlelab.lab.process import cores
from saddlelab.lab.session import Batch, Executor, Session
from saddlelab.report.result import load_result
from saddlelab.results.atomic import write_json

# Enough to keep the gain of batching, and few enough to leave work for several workers.
_BATCH_SIZE = 16
_POLL_SECONDS = 1.0
_KINDS = ("BasicLauncher", "JoblibLauncher", "RayLauncher", "LocalLauncher", "SlurmLauncher")


class Workers(Executor):
    def __init__(self, launcher: Launcher, master: DictConfig, folder: Path) -> None:
        self._launcher, self._settings = launcher, master.hydra.launcher
        self._kind = next((k.__name__ for k in type(launcher).__mro__ if k.__name__ in _KINDS), "")
        self._folder, self._launched = folder / ".workers", 0
        # Hydra's basic launcher is the unbatched baseline: one job at a time.
        self.batch_size = 1 if self._kind == "BasicLauncher" else _BATCH_SIZE
        if self._kind == "RayLauncher":
            _keep_ray_local(launcher)

    def execute(self, batches: list[Batch], session: Session) -> None:
        threads = self._threads(len(batches))
        # The local submitit launcher starts all that it is given at once.
        at_once = {"BasicLauncher": 1, "LocalLauncher": max(1, cores() // (threads or 1))}
        size = at_once.get(self._kind, len(batches))
        for first in range(0, len(batches), size):
            for batch in (wave := batches[first : first + size]):
                session.begin(batch)
            self._launch({self._pack(batch, threads): batch for batch in wave}, session)

    def _launch(self, wave: dict[Path, Batch], session: Session) -> None:
        overrides = [
            [
                *map(opened, batch[0].overrides),
                f"++batch_file={quoted(str(file))}",
                f"hydra.sweep.subdir={quoted(f'.workers/{file.stem}')}",
            ]
            for file, batch in wave.items()
        ]
        first, self._launched = self._launched, self._launched + len(wave)
        waiting, over, receipts, failure = dict(wave), threading.Event(), {}, None
        with ThreadPoolExecutor(1) as beside:  # a launch returns only when all its jobs have
            watching = beside.submit(_watch, waiting, session, over)
            try:
                launched = self._launcher.launch(overrides, first)
                for file, returned in zip(wave, launched, strict=True):
                    receipts[file] = returned.return_value
            except Exception as error:
                failure = f"its worker failed: {type(error).__name__}: {error}"
            finally:
                over.set()
                watching.result()
                for file, batch in waiting.items():
                    receipt = receipts.get(file) or _read(file, "done")
                    session.end(_outcomes(batch, receipt, failure))

    def _threads(self, batches: int) -> int | None:
        """Each worker's share of the cores."""
        if self._kind == "JoblibLauncher":
            workers = self._settings.n_jobs if self._settings.n_jobs > 0 else cores()
            return max(1, cores() // min(workers, batches))
        if self._kind == "RayLauncher":
            return max(1, int(self._settings.ray.remote.get("num_cpus") or 1))
        if self._kind in ("LocalLauncher", "SlurmLauncher"):
            return self._settings.cpus_per_task or 1
        return None

    def _pack(self, batch: Batch, threads: int | None) -> Path:
        file = self._folder / f"{uuid.uuid4().hex[:12]}.json"
        jobs = [
            {name: value for name, value in vars(job).items() if not callable(value)}
            | {"limits": list(job.limits.items())}
            for job in batch
        ]
        write_json(file, {"threads": threads, "jobs": jobs})
        return file


def _watch(waiting: dict[Path, Batch], session: Session, over: threading.Event) -> None:
    """Passes on the workers' curves, and ends each batch that is whole."""
    while not over.wait(_POLL_SECONDS):
        curves: dict[Job, Any] = {}
        for file, batch in list(waiting.items()):
            outcomes = _outcomes(batch, _read(file, "done"), None)
            if len(outcomes) == len(batch) and all(is_final(o.result) for o in outcomes):
                session.end(outcomes)
                del waiting[file]
            else:
                curves |= {batch[int(n)]: own for n, own in (_read(file, "curves") or {}).items()}
        session.show(curves)


def work_on(file: Path) -> dict[str, Any]:
    """A worker's whole task.

    Its receipt is both returned and written: a launch may fail as a whole, or the disk be full.
    """
    packed = json.loads(file.read_text(encoding="utf-8"))
    if packed["threads"]:
        torch.set_num_threads(packed["threads"])
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        # joblib's way of starting processes fails for others, such as a DataLoader's.
        multiprocessing.set_start_method(multiprocessing.get_all_start_methods()[0], force=True)
    kinds: dict[str, Any] = {"folder": Path, "home": Path, "limits": dict}
    batch = [Job(**job | {k: kind(job[k]) for k, kind in kinds.items()}) for job in packed["jobs"]]
    outcomes: list[Outcome] = []

    def show(curves: dict[Job, Any]) -> None:
        _write(file, "curves", {batch.index(job): points for job, points in curves.items()})

    try:
        compute(batch, outcomes.append, show)
    finally:
        ended = [[str(outcome.folder), outcome.error] for outcome in outcomes]
        _write(file, "done", receipt := {"threads": torch.get_num_threads(), "jobs": ended})
    return receipt


def _write(file: Path, kind: str, content: Any) -> None:
    with suppress(OSError):
        write_json(file.with_suffix(f".{kind}.json"), content)


def _read(file: Path, kind: str) -> Any:
    path = file.with_suffix(f".{kind}.json")
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def _outcomes(batch: Batch, receipt: dict[str, Any] | None, failure: str | None) -> list[Outcome]:
    """A job that has no final result takes `failure` as its error."""
    ended, outcomes = receipt["jobs"] if receipt else [], []
    for job, (folder, error) in zip(batch, ended, strict=False):
        try:
            result = None if error else load_result(folder)
        except InputError as unreadable:
            result, error = None, str(unreadable)
        error = error or (None if is_final(result) else failure)
        outcomes.append(Outcome(job, Path(folder), result, error))
    unheard = batch[len(ended) :] if failure else []
    return outcomes + [Outcome(job, job.folder, error=failure) for job in unheard]


def _keep_ray_local(launcher: Launcher) -> None:
    """Unless the user names a cluster: on loopback, with no dashboard and no usage reports."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    init = launcher.ray_cfg.init  # type: ignore[attr-defined]
    if (init.get("address") or os.environ.get("RAY_ADDRESS") or "local") != "local":
        return
    os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    local = {"address": "local", "include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    with read_write(init), open_dict(init):
        for key, value in local.items():
            if init.get(key) in (None, ""):
                OmegaConf.update(init, key, value)
    if not init.include_dashboard:
        # Even with the dashboard and usage reports off, this process would ask the cloud
        # providers' metadata addresses where it runs. Ray has no setting for that, and
        # tasks do not need the process.
        require("ray._private.node:Node.start_api_server")
        require("ray._private.node:Node").start_api_server = lambda *_, **__: None
