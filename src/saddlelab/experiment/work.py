"""Computes one batch and saves its results. This runs in the command's process or in a worker."""

import logging
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from saddlelab.batch import draws_globally, start_run
from saddlelab.engine.loop import Run
from saddlelab.engine.progress import Progress, progress_bar
from saddlelab.engine.result import Result
from saddlelab.errors import InputError
from saddlelab.experiment.build import build
from saddlelab.experiment.job import Job
from saddlelab.experiment.ledger import Checkpoint, keep_result
from saddlelab.experiment.objective import level
from saddlelab.experiment.pictures import save_pictures
from saddlelab.experiment.schema import handling_of
from saddlelab.experiment.signals import deferred_signals
from saddlelab.experiment.user_code import blaming_user_code
from saddlelab.io.results import save_failure, save_result
from saddlelab.theory.notes import theory_notes

log = logging.getLogger(__name__)


class _MustRunAlone(Exception):
    """A job's numbers would depend on the others in its batch."""


class _Supervisor(Progress):
    """Writes checkpoints, prunes, and stops at a signal."""

    def __init__(self, bar: tqdm, batch: Sequence[Job], signals: list[int]) -> None:
        super().__init__(bar)
        self._signals, self._limits = signals, batch[0].limits
        self.prune_steps = list(self._limits)
        self.checkpoint = Checkpoint(batch)
        self._interval = handling_of(batch[0].config).checkpoint_seconds
        self._saved, self._together = time.monotonic(), len(batch) > 1

    def check_independence(self, run: Run) -> None:
        if self._together and draws_globally(run):
            self.checkpoint.discard()
            raise _MustRunAlone

    def proceed(self, run: Run) -> bool:
        self.check_independence(run)
        stop = bool(self._signals)
        if stop or time.monotonic() - self._saved > self._interval:
            self.checkpoint.save(run.snapshot())
            self._saved = time.monotonic()
        return super().proceed(run) and not stop

    def hopeless(self, partial: Result) -> bool:
        if int(partial.steps[-1]) not in self._limits:
            return False
        sign, bound = self._limits[int(partial.steps[-1])]
        return not sign * level(partial) <= sign * bound  # a diverged seed makes it NaN


def compute(batch: Sequence[Job]) -> None:
    """Gives each job its `result`, or its `error`. Raises `Stopped` after saving, on a signal."""
    with deferred_signals() as signals:
        try:
            _compute(batch, signals)
        except _MustRunAlone:
            for job in batch:
                _compute([job], signals)


def _compute(batch: Sequence[Job], signals: list[int]) -> None:
    try:
        with blaming_user_code():
            results, supervisor = _results(batch, signals)
    except (InputError, MemoryError) as error:
        for job in batch:
            job.error = str(error) or "out of memory"
            save_failure(job.folder, job.resolved, job.error)
        return
    for job, result in zip(batch, results, strict=True):
        result.config, job.result = job.resolved, result
        if result.status == "interrupted" and supervisor.hopeless(result):
            result.notes["pruned"] = f"at step {result.steps[-1]}"
        save(job)
        if job.done:
            with suppress(OSError):  # the job's own folder has the result
                keep_result(job)
    if all(job.done for job in batch):
        supervisor.checkpoint.discard()


def _results(batch: Sequence[Job], signals: list[int]) -> tuple[list[Result], _Supervisor]:
    built = [build(job) for job in batch]
    problem, _, plan, _ = built[0]
    run = start_run(problem, [parts.setting for parts in built], plan)
    label = batch[0].name if len(batch) == 1 else f"{len(batch)} jobs"
    with progress_bar(label, plan.steps) as bar:
        supervisor = _Supervisor(bar, batch, signals)
        if not handling_of(batch[0].config).force and (snapshot := supervisor.checkpoint.load()):
            run.restore(snapshot)
            log.info("%s: going on from step %d", label, run.process.step)
        results = run.complete(supervisor)
    supervisor.check_independence(run)
    for parts, result in zip(built, results, strict=True):
        result.notes |= theory_notes(problem, *parts.setting, result) | dict(problem.remarks)
    return results, supervisor


def save(job: Job) -> None:
    """Writes the result files, elsewhere if the job's own disk is full."""
    assert job.result is not None
    try:
        save_result(job.folder, job.result, job.run_id)
        save_pictures(job, job.result)
    except OSError as error:
        for place in (None, "/dev/shm"):
            with suppress(OSError):
                refuge = Path(tempfile.mkdtemp(prefix="saddlelab-rescued-", dir=place))
                save_result(refuge, job.result, job.run_id)
                log.warning("%s cannot be written (%s); using %s", job.folder, error, refuge)
                job.folder = refuge
                return
        raise
