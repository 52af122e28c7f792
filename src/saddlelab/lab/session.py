"""Runs jobs in batches, skips those that have finished before, and tracks them all."""

from __future__ import annotations

import logging
import math
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError, counted
from saddlelab.engine.progress import progress_bar
from saddlelab.lab.compute import compute, save
from saddlelab.lab.job import Job, Outcome, Request, is_final
from saddlelab.lab.process import without_repeats
from saddlelab.lab.resume import kept_result
from saddlelab.lab.schema import handling_of, tracking_of
from saddlelab.lab.sync import artifacts, leave_note, remove_note, run_tags
from saddlelab.report.comparison import Sweep
from saddlelab.report.result import Result
from saddlelab.results.disk import is_full
from saddlelab.results.files import set_run_id
from saddlelab.results.index import write_index
from saddlelab.tracking.location import enclosing_run, tracking_uri
from saddlelab.tracking.records import Point, Record, params, record_of
from saddlelab.tracking.tracker import Tracker

log = logging.getLogger(__name__)

Batch = list[Job]
# A search runs many batches, which would all say the same.
_REPETITIVE = [
    f"saddlelab.{m}"
    for m in ("backends.trajectories", "backends.meter", "theory.exact", "lab.resume")
]


class Executor:
    """Where batches are computed. This one computes them in this process."""

    batch_size = 256

    def execute(self, batches: list[Batch], session: Session) -> None:
        """For each batch, calls the session's `begin`, `show` and, even if it is stopped, `end`."""
        several = progress_bar("running", sum(map(len, batches)), "job")
        with several if len(batches) > 1 else nullcontext() as bar:
            for batch in batches:
                session.begin(batch)
                outcomes: list[Outcome] = []
                try:
                    compute(batch, outcomes.append, session.show)
                finally:
                    session.end(outcomes)
                if bar:
                    bar.reach(bar.done + len(batch))


class Session:
    """The jobs of one command or call. Only this process talks to MLflow, whatever the executor."""

    def __init__(self, folder: Path | None, executor: Executor | None = None) -> None:
        self.folder, self._executor = folder, executor or Executor()
        self.has_a_launcher = executor is not None
        self.tracker: Tracker | None = None
        self.outcomes: list[Outcome] = []  # of the latest `run`
        self.files: list[Path] = []  # what `publish` wrote
        self._parent: str | None = None
        self._sweep: tuple[str, str] | None = None
        self._logged: dict[str, str] = {}  # run ids by slot
        self._open: dict[Job, str] = {}
        self._ended: dict[Job, Outcome] = {}
        self._unlogged: set[str] = set()
        self._saved = 0  # how many results
        self._rescued: list[Path] = []  # the folders of those that went to another disk

    @contextmanager
    def opened(self, first: Request) -> Iterator[None]:
        """With the `tracking` and `run` keys of this request."""
        self._handling, self._tracking = handling_of(first.config), tracking_of(first.config)
        if self._tracking.enabled:
            store, within = (None, None) if self._tracking.uri else enclosing_run()
            uri = tracking_uri(self._tracking.uri or store, first.home)
            self.tracker = Tracker(uri, self._tracking.experiment, first.home, within)
        status = "FAILED"
        try:
            with without_repeats(*_REPETITIVE):
                yield
            status = "FAILED" if any(outcome.error for outcome in self.outcomes) else "FINISHED"
        except BaseException as error:
            status = "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED"
            if is_full(error):
                raise InputError(self._what_was_kept()) from error
            if self._unlogged:
                log.warning("%s", self.loss)
            raise
        finally:
            if self.tracker:
                self.tracker.close_own(status)

    @property
    def loss(self) -> str | None:
        """What to do, if tracking or the disk has failed."""
        if self._rescued:
            return self._what_was_kept()
        if not (self.tracker and self.tracker.lost):
            return None
        return (
            f"The results are saved, but tracking to {self.tracker.uri} failed "
            f"({self.tracker.lost}). {self._how_to_sync()}"
        )

    def _what_was_kept(self) -> str:
        places = [str(self.folder)] * (self._saved > len(self._rescued))
        places += sorted({str(folder.parent) for folder in self._rescued})
        where = f" in {' and '.join(places)}" if places else ""
        text = (
            "The disk is full, or cannot be written. "
            f"Kept {counted(self._saved, 'result')}{where}. "
            "Free some space, and the same command goes on."
        )
        return f"{text} {self._how_to_sync()}" if self._unlogged else text

    def _how_to_sync(self) -> str:
        return f"To log them later: saddlelab sync {shlex.join(sorted(self._unlogged))}"

    def open_sweep(self, name: str, key: str) -> None:
        """Makes the jobs that follow children of one parent run, and lets them resume."""
        # A name made of overrides may be cut off inside a password, where no mask would find it.
        name = re.sub(r"://\S*", "://…", name)
        self._sweep = (self._tracking.name or name, key)
        if self.tracker:
            self._parent = self.tracker.open_parent(*self._sweep, reuse=not self._handling.force)
        self.refresh()

    def refresh(self) -> None:
        """Learns which of the sweep's jobs are logged already, by this process or another."""
        if self.tracker:
            self._logged = self.tracker.finished_children(self._parent) or {}

    def run(
        self, jobs: Sequence[Job], *, track: bool = True, known: Mapping[Job, Result] = {}
    ) -> list[Outcome]:
        """The jobs whose results are `known` are only saved and tracked."""
        self._tracks, self._ended = track, {}
        groups: dict[str, Batch] = {}
        for job in jobs:
            reuse = self._sweep and job.resumable and not self._handling.force
            if result := known.get(job) or (kept_result(job) if reuse else None):
                self.begin([job])
                self.end([Outcome(job, save(job, result), result, reused=True)])
            else:
                groups.setdefault(job.batch_key, []).append(job)
        batches = []
        for group in groups.values():
            size = min(self._handling.batch_size or self._executor.batch_size, group[0].batch_limit)
            batches += [group[first : first + size] for first in range(0, len(group), size)]
        if batches:
            self._executor.execute(batches, self)
        self.outcomes = [self._ended[job] for job in jobs]
        return self.outcomes

    def begin(self, batch: Batch) -> None:
        for job in batch:
            try:
                if job.folder:
                    job.folder.mkdir(parents=True, exist_ok=True)
                job.on_start()
            except OSError as error:
                raise InputError(f"{job.folder} cannot be written: {error.strerror}") from None
        for job in batch:
            if self.tracker and self._tracks and job.folder and job.slot not in self._logged:
                leave_note(job, job.folder, self.tracker, self._sweep)
                if run_id := self.tracker.open_run(job.name, job.slot, self._parent, run_tags(job)):
                    self._open[job] = run_id

    def show(self, curves: dict[Job, list[Point]]) -> None:
        """Of jobs that are still running."""
        if self.tracker:
            running = [job for job in curves if job in self._open]
            records = {self._open[j]: Record(curves[j], params(j.resolved), {}) for j in running}
            self.tracker.log_meanwhile(records)

    def end(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            job, folder, result = outcome[:3]
            self._ended[job] = outcome
            if result and folder:
                self._saved += 1
                self._rescued += [folder] * (folder != job.folder)
            run_id = self._open.pop(job, None) or self._logged.get(job.slot)
            if result and folder and run_id:
                result.run_id = run_id
                with suppress(OSError):
                    set_run_id(folder, run_id)
            if self.tracker and self._tracks and folder and job.slot not in self._logged:
                self._log(self.tracker, outcome, folder, run_id)
            job.on_end(result)

    def _log(self, tracker: Tracker, outcome: Outcome, folder: Path, run_id: str | None) -> None:
        job, _, result, error, _ = outcome
        if run_id and result:
            tracker.log(run_id, record_of(result), artifacts(folder))
            tracker.close(run_id, "FINISHED" if is_final(result) else "KILLED")
        elif run_id:
            tags = {"saddlelab.status": "failed", "saddlelab.error": str(error)[:4000]}
            tracker.log(run_id, Record([], params(job.resolved), tags), [])
            tracker.close(run_id, "FAILED")
        if tracker.lost:
            leave_note(job, folder, tracker, self._sweep)
            among_others = self._sweep or folder != job.folder
            self._unlogged.add(str(folder.parent if among_others else folder))
        else:
            remove_note(folder)

    def publish(
        self, sweep: Sweep, files: Sequence[Path], values: dict[str, Any], tags: dict[str, str]
    ) -> None:
        """Writes what the latest `run` adds up to, in the folder and on the parent run."""
        sweep.run_id = self._parent
        if self.folder is None:
            return
        self.files = [*sweep.write_summary(self.folder), *files]
        folders = {id(outcome.result): outcome.folder or Path() for outcome in self.outcomes}
        places = {
            name: folders[id(own)] for name, own in sweep.results.items() if id(own) in folders
        }
        write_index(self.folder, sweep.kind, places, self._parent)
        if self.tracker and self._parent:
            known = {k: v for k, v in values.items() if v is not None and math.isfinite(v)}
            points = [(name, value, 0) for name, value in known.items()]
            self.tracker.log(self._parent, Record(points, {}, tags), self.files)
