"""Computes one batch and saves its results and pictures, in the caller's process or a worker."""

import logging
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch

from saddlelab.core.errors import InputError
from saddlelab.engine.loop import Run
from saddlelab.engine.progress import Bar, Progress, progress_bar
from saddlelab.engine.recording import Recording
from saddlelab.lab.build import build, instance, make_problem
from saddlelab.lab.job import Job, Outcome, digest, is_final
from saddlelab.lab.loops.run import LoopRun
from saddlelab.lab.objective import level
from saddlelab.lab.process import environment, stopping_on_signals
from saddlelab.lab.resume import Checkpoint, keep_result
from saddlelab.lab.schema import handling_of, tracking_of
from saddlelab.lab.start import noted, start_run
from saddlelab.lab.user_code import blaming_user_code
from saddlelab.report.result import Result
from saddlelab.results.disk import reason
from saddlelab.results.files import save_failure, save_result
from saddlelab.tracking.records import Point, curve_points

log = logging.getLogger(__name__)

Show = Callable[[dict[Job, list[Point]]], None]  # takes the curves so far
Computed = tuple[list[Result], Checkpoint | None]
_SHOW_SECONDS = 3.0
_WORK_PER_SHOWING = 30  # times as long as gathering the curves took
_WIDTH = 720  # pixels, about
_MOST_IN_A_PORTRAIT = 10
_refuges: dict[str, str] = {}  # by the disk that they are on


class _Supervisor(Progress):
    """Writes checkpoints, shows the curves, prunes, and stops at a signal."""

    def __init__(self, bar: Bar, batch: Sequence[Job], signals: list[int], show: Show) -> None:
        super().__init__(bar)
        first = batch[0]
        self._batch, self._signals, self.prune_steps = batch, signals, list(first.limits)
        self.checkpoint = Checkpoint(batch) if first.resumable else None
        self._interval = handling_of(first.config).checkpoint_seconds
        self._show = show if tracking_of(first.config).enabled else None
        self._saved = time.monotonic()
        self._show_at = self._saved + _SHOW_SECONDS

    def proceed(self, run: Run) -> bool:
        stop = bool(self._signals)
        if self.checkpoint and (stop or time.monotonic() - self._saved > self._interval):
            self.checkpoint.save(run.snapshot())
            self._saved = time.monotonic()
        if self._show and (began := time.monotonic()) > self._show_at:
            pairs = zip(self._batch, run.so_far(), strict=False)
            self._show({job: curve_points(curves, run.records) for job, curves in pairs})
            pause = _WORK_PER_SHOWING * (time.monotonic() - began)
            self._show_at = began + max(_SHOW_SECONDS, pause)
        return super().proceed(run) and not stop

    def hopeless(self, so_far: Recording) -> bool:
        if not (limit := self._batch[0].limits.get(int(so_far.steps[-1]))):
            return False
        sign, bound = limit
        return not sign * level(so_far) <= sign * bound  # a diverged seed makes it NaN


def compute(batch: Sequence[Job], deliver: Callable[[Outcome], None], show: Show) -> None:
    """Delivers each job's outcome. On a signal it saves and delivers them, and raises `Stopped`."""
    first = batch[0]  # a user's loop cannot be saved halfway, so a signal stops it at once
    with stopping_on_signals(defer=not first.is_loop) as signals, environment(first.env):
        try:
            with blaming_user_code():
                results, checkpoint = (_loops if first.is_loop else _results)(batch, signals, show)
        except (InputError, MemoryError) as error:
            for job in batch:
                deliver(Outcome(job, job.folder, error=(why := str(error) or "out of memory")))
                if job.folder:
                    save_failure(job.folder, job.resolved, why)
            return
        for job, result in zip(batch, results, strict=True):
            result.config = job.resolved
            deliver(Outcome(job, folder := save(job, result), result))
            if folder and job.resumable and is_final(result):
                with suppress(OSError):  # the job's own folder has the result
                    keep_result(job, folder)
        if checkpoint and all(map(is_final, results)):
            checkpoint.discard()


def _loops(batch: Sequence[Job], signals: list[int], show: Show) -> Computed:
    (job,) = batch
    run = LoopRun(job, signals, lambda points: show({job: points}))
    return [run.complete()], run.checkpoint


def _results(batch: Sequence[Job], signals: list[int], show: Show) -> Computed:
    built = [build(job) for job in batch]
    problem, _, plan, _ = built[0]
    run = start_run(problem, [parts.setting for parts in built], plan, partial(instance, batch[0]))
    label = batch[0].name if len(batch) == 1 else f"{len(batch)} jobs"
    with progress_bar(label, plan.steps) as bar:
        supervisor = _Supervisor(bar, batch, signals, show)
        checkpoint = None if handling_of(batch[0].config).force else supervisor.checkpoint
        if checkpoint and (snapshot := checkpoint.load()):
            run.restore(snapshot)
            log.info("%s: going on from step %d", label, run.process.step)
        recordings = run.complete(supervisor)
    instances = [instance(batch[0], seed) for seed in plan.seed_list] if plan.instances else []
    results = [noted(*pair, instances) for pair in zip(recordings, built, strict=True)]
    for result in results:
        if result.status == "interrupted" and supervisor.hopeless(result):
            result.notes["pruned"] = f"at step {result.steps[-1]}"
    return results, supervisor.checkpoint


def save(job: Job, result: Result) -> Path | None:
    """Writes the result files, and returns where: elsewhere, if the job's own disk is full."""
    if job.folder is None:
        return None
    try:
        save_result(job.folder, result)
        if not job.is_loop:
            save_pictures(job, result, job.folder)
    except OSError as error:
        for place in (tempfile.gettempdir(), "/dev/shm"):
            with suppress(OSError):
                root = _refuges.get(place) or tempfile.mkdtemp("", "saddlelab-rescued-", place)
                Path(root).mkdir(exist_ok=True)  # in case it was cleared away since
                save_result(refuge := Path(tempfile.mkdtemp("", "job-", root)), result)
                if place not in _refuges:
                    why = f"{job.folder} cannot be written ({reason(error)})"
                    log.warning("%s, so results go to %s.", why, root)
                _refuges[place] = root
                return refuge
        raise
    return job.folder


def save_pictures(job: Job, result: Result, folder: Path) -> None:
    """The problem's own are of the first seed."""
    has_its_own = job.resolved["run"]["instances"]
    problem = instance(job, result.seeds[0]) if has_its_own else make_problem(job)[0]
    drawn = getattr(problem, "pictures", None)
    if drawn and result.points and not result.diverged_seeds:
        for name, shades in drawn(torch.from_numpy(result.points[result.main_output][0])).items():
            from matplotlib.image import imsave

            pixel = max(1, _WIDTH // shades.shape[1])
            enlarged = shades.repeat(pixel, 0).repeat(pixel, 1)
            imsave(folder / f"{name}.png", enlarged, vmin=0, vmax=1, cmap="gray")
    if not job.role.startswith("trial "):  # drawing takes longer than a trial does
        draw_portrait([Outcome(job, folder, result)], folder)


def draw_portrait(outcomes: Sequence[Outcome], folder: Path | None) -> list[Path]:
    """Nothing, unless these are a few runs on one problem of two coordinates, with their paths."""
    results = {o.job.name: o.result for o in outcomes if o.result and o.result.paths}
    planar = all(path.shape[-1] == 2 for r in results.values() for path in r.paths.values())
    one_problem = len({digest(outcome.job.problem_sections) for outcome in outcomes}) == 1
    one_problem &= not any(outcome.job.resolved["run"].get("instances") for outcome in outcomes)
    if not (folder and planar and one_problem and 0 < len(results) <= _MOST_IN_A_PORTRAIT):
        return []
    from saddlelab.report.portrait import save_portrait

    return save_portrait(make_problem(outcomes[0].job)[0], results, folder / "portrait")
