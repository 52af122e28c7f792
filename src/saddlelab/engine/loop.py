"""The one loop: advance to the next recorded step, measure, and drop the settings that are over."""

import time
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from saddlelab.engine.oracle import Usage
from saddlelab.engine.plan import Plan
from saddlelab.engine.recorder import Metrics, Recorder
from saddlelab.engine.result import Result
from saddlelab.problems.base import Problem

# The monitor is heard this often, however slow a step is.
_STRETCH_SECONDS = 0.25


class Process(Protocol):
    """What the loop drives: a batch of settings, at some step."""

    step: int

    @property
    def problem(self) -> Problem: ...
    @property
    def usage(self) -> Usage: ...
    def advance(self, steps: int) -> None: ...
    def measure(self) -> tuple[Metrics, Tensor]: ...
    def points(self) -> dict[str, Tensor]: ...
    def keep(self, rows: list[int]) -> None: ...
    def snapshot(self) -> dict[str, Any]: ...
    def restore(self, snapshot: dict[str, Any]) -> None: ...


class Monitor:
    """A caller's say in a run. This one lets it go to the end."""

    prune_steps: Sequence[int] = ()

    def proceed(self, run: "Run") -> bool:
        """Asked between steps; False interrupts the run."""
        return True

    def hopeless(self, partial: Result) -> bool:
        """Asked of each setting at `prune_steps`; True ends that setting."""
        return False


class Run:
    def __init__(self, process: Process, plan: Plan, problem: Problem) -> None:
        self.process, self._keeps_path = process, plan.path
        metrics, blown_up = process.measure()
        self._recorder = Recorder(plan, metrics, problem)
        self._write_down(metrics, blown_up)
        self._settings = len(self._recorder.active)
        self._seconds = 0.0

    @torch.no_grad()
    def complete(self, monitor: Monitor) -> list[Result]:
        process, recorder = self.process, self._recorder
        stretch = 1
        while recorder.active:
            if not monitor.proceed(self):
                self._end(recorder.active, "interrupted")
                break
            began = time.perf_counter()
            target = recorder.steps[recorder.count]
            steps = min(stretch, target - process.step)
            process.advance(steps)
            pace = steps / max(time.perf_counter() - began, 1e-6)
            stretch = max(1, min(4 * stretch, int(pace * _STRETCH_SECONDS)))
            if process.step == target:
                self._record(monitor)
            self._seconds += time.perf_counter() - began
        share = self._seconds / self._settings
        return [recorder.result(setting, share) for setting in range(self._settings)]

    def _write_down(self, metrics: Metrics, blown_up: Tensor) -> None:
        self._recorder.record(metrics, blown_up, self.process.usage)
        if self._keeps_path:
            self._recorder.extend_paths(self.process.points())

    def _record(self, monitor: Monitor) -> None:
        process, recorder = self.process, self._recorder
        self._write_down(*process.measure())
        at_end = recorder.count == len(recorder.steps)
        self._end([s for s in recorder.active if at_end or recorder.all_diverged(s)], "finished")
        if process.step in monitor.prune_steps:
            hopeless = [s for s in recorder.active if monitor.hopeless(recorder.result(s))]
            self._end(hopeless, "interrupted")

    def _end(self, settings: list[int], status: str) -> None:
        if settings:
            process = self.process
            rows = self._recorder.end(settings, process.points(), process.problem.buffers, status)
            if rows:
                process.keep(rows)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain data from which `restore` goes on to the same numbers."""
        return {
            "process": self.process.snapshot(),
            "recorder": self._recorder.snapshot(),
            "seconds": self._seconds,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._recorder.restore(snapshot["recorder"])
        self.process.keep(self._recorder.active)
        self.process.restore(snapshot["process"])
        self._seconds = snapshot["seconds"]
