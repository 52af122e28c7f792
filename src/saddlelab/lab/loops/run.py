"""Runs a `Loop` on each seed in turn, and makes a result of what it logs."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from weakref import WeakSet

from saddlelab.core.errors import InputError, suggest
from saddlelab.core.generators import seeded
from saddlelab.engine.logbook import Ended, Entries, Logbook, curves_of
from saddlelab.engine.progress import progress_bar
from saddlelab.engine.recording import LOOP
from saddlelab.game.loop import Loop
from saddlelab.lab.fingerprint import fingerprint
from saddlelab.lab.job import Job
from saddlelab.lab.loops.check import plain_defaults, require_settings, setup_of
from saddlelab.lab.process import Stopped
from saddlelab.lab.resume import Checkpoint
from saddlelab.lab.schema import handling_of, tracking_of
from saddlelab.lab.user_code import blaming_any_code
from saddlelab.report.result import Result
from saddlelab.tracking.records import Point, curve_points

log = logging.getLogger(__name__)

NEVER_LOGGED = "never logged"
_SHOW_SECONDS = 3.0
_watched: WeakSet[Loop] = WeakSet()


@contextmanager
def _watching(loop: Loop) -> Iterator[None]:
    """Its first run shows whether it leaves a model or a generator changed for the next."""
    before = None
    with suppress(Exception):  # it may use what cannot be compared
        before = None if loop in _watched else fingerprint(loop.train)
    _watched.add(loop)
    yield
    with suppress(Exception):
        if before and before != fingerprint(loop.train):
            log.warning(
                "%s changes an object that lives outside it. If that is a model, an optimizer or "
                "a random generator, each run goes on from the last, so make it inside.",
                loop.name,
            )


class LoopRun:
    """`signals` are those received, and `show` takes the curves so far."""

    def __init__(self, job: Job, signals: list[int], show: Callable[[list[Point]], None]) -> None:
        require_settings(setup := setup_of(job))
        self._job, self._setup, self._pruned = job, setup, ""
        self._signals = signals
        first, count = (job.resolved["run"][key] for key in ("seed", "seeds"))
        self._seeds = list(range(first, first + count))
        self._show = show if tracking_of(job.config).enabled else None
        self._show_at = time.monotonic() + _SHOW_SECONDS
        self.checkpoint = Checkpoint([job]) if job.resumable else None
        saved = self.checkpoint and not handling_of(job.config).force and self.checkpoint.load()
        self._logs: list[Entries] = saved["logs"] if saved else []
        self._seconds: float = saved["seconds"] if saved else 0.0

    def complete(self) -> Result:
        with progress_bar(self._job.name or "loop", len(self._seeds), "seed") as bar:
            while len(self._logs) < len(self._seeds) and not self._pruned:
                if self._logs and self.checkpoint:
                    self.checkpoint.save({"logs": self._logs, "seconds": self._seconds})
                self._train(self._seeds[len(self._logs)])
                bar.reach(len(self._logs))
        result = self._result()
        if self._pruned:
            result.status, result.notes["pruned"] = "interrupted", self._pruned
        elif not result.diverged_seeds and (verdicts := dict(self._bounds(result))):
            result.notes |= {"findings": "\n".join(verdicts), "excess": max(verdicts.values())}
        return result

    def _train(self, seed: int) -> None:
        loop, logbook, began = self._setup.loop, Logbook(self._heard), time.perf_counter()
        self._limits = {} if self._logs else dict(self._job.limits)
        self._logs.append(entries := logbook.entries)
        settings = deepcopy(plain_defaults(loop) | self._setup.settings)
        with _watching(loop), seeded(seed), blaming_any_code(), suppress(Ended):
            loop(seed, logbook, **settings)
        if self._signals:  # the function has caught the interruption, and is not finished
            raise Stopped(self._signals[0])
        self._seconds += time.perf_counter() - began
        if not (self._pruned or self._is_lost(entries)):
            for name in self._deciding() - entries.keys():
                logged = suggest(name, entries) if entries else f"Call log(step, {name}=…)"
                raise InputError(f"{loop.name} {NEVER_LOGGED} {name!r}. {logged}")

    def _deciding(self) -> set[str]:
        return {self._job.metric, *self._setup.loop.at_most, *self._setup.loop.at_least}

    def _is_lost(self, entries: Entries) -> bool:
        last = [next(reversed(entries[n].values())) for n in self._deciding() & entries.keys()]
        return not all(map(math.isfinite, last))

    def _heard(self, step: int, values: dict[str, float]) -> None:
        if (value := values.get(self._job.metric)) is not None:
            if not math.isfinite(value):
                raise Ended
            for due in [due for due in self._limits if due <= step]:
                sign, bound = self._limits.pop(due)
                if sign * value > sign * bound:
                    self._pruned = f"at step {step}"
                    raise Ended
        # A mean over the seeds is known only while the last of them runs.
        if self._show and len(self._logs) == len(self._seeds) and time.monotonic() > self._show_at:
            began = time.monotonic()
            if all(self._job.metric in entries for entries in self._logs):
                result, latest = self._result(), self._logs[-1]
                settled = min(next(reversed(curve)) for curve in latest.values())
                self._show([p for p in curve_points(result, len(result.steps)) if p[2] < settled])
            self._show_at = began + max(_SHOW_SECONDS, 30 * (time.monotonic() - began))

    def _result(self) -> Result:
        metric, seeds = self._job.metric, self._seeds[: len(self._logs)]
        steps, curves = curves_of([{metric: {}} | own for own in self._logs])
        lost = [seed for seed, own in zip(seeds, self._logs, strict=True) if self._is_lost(own)]
        for curve in curves.values():  # what a lost seed logged before is no final value
            for seed in lost:
                end = max(max(own) for own in self._logs[seeds.index(seed)].values())
                curve[seeds.index(seed), steps >= end] = math.nan
        return Result(
            status="diverged" if lost else "finished",
            seeds=seeds,
            steps=steps,
            calls=0 * steps,
            curves={"last": curves},
            points={},
            main_output="last",
            main_metric=metric,
            diverged_seeds=lost,
            jacobian_products=0,
            engine_seconds=self._seconds,
            notes={"backend": LOOP},
            scales={name: self._setup.scale(name) for name in curves},
        )

    def _bounds(self, result: Result) -> Iterator[tuple[str, float]]:
        """For each, a line and how far the mean is beyond it, as a share."""
        loop = self._setup.loop
        for sign, words, bounds in ((1, "at most", loop.at_most), (-1, "at least", loop.at_least)):
            for name, bound in bounds.items():
                beyond = sign * (result.curve(name)[:, -1] - bound)
                line = (
                    f"{name} ended at {result.mean(name)[-1]:.4g}, which "
                    f"{'misses' if beyond.mean() > 0 else 'meets'} its bound of {words} {bound:g}; "
                    f"{(beyond <= 0).sum()} of {len(beyond)} seeds meet it."
                )
                yield line, float(beyond.mean()) / (abs(bound) or 1)
