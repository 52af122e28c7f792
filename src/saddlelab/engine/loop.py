"""The one loop: advance to the next recorded step, measure, and drop the settings that are over."""

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.problem import Problem
from saddlelab.engine.plan import Plan
from saddlelab.engine.recorder import Answers, Metrics, Recorder
from saddlelab.engine.recording import Recording

# The monitor is heard this often, however slow a step is.
_STRETCH_SECONDS = 0.25
_WARM_UP = 2  # steps
_SMALL = 10_000  # coordinates; below that, collecting garbage takes longer than a turn


class Reading(NamedTuple):
    metrics: Metrics  # by output, as `[settings, seeds]`
    blown_up: Tensor


def blown_up_length(problem: Problem) -> float:
    """A trajectory has diverged once it is a million times longer than any sane one."""
    return 1e6 * max(1.0, problem.facts.radius2, float(problem.start.square().sum())) ** 0.5


class Process(Protocol):
    """What the loop drives: a batch of settings. It may go back, to take steps again."""

    @property
    def step(self) -> int: ...

    def advance(self, steps: int) -> None: ...
    def measure(self) -> Reading | None: ...
    def counts(self) -> np.ndarray:
        """For each setting: its steps, calls and Jacobian products, and whether it goes on."""

    def points(self) -> dict[str, Tensor]: ...
    def buffers(self) -> dict[str, Tensor]: ...
    def answers(self, rows: list[int]) -> Answers:
        """For each of these settings, what each seed reached; nothing without `tol`."""

    def notes(self) -> dict[str, str]: ...
    def keep(self, rows: list[int]) -> None: ...
    def snapshot(self) -> dict[str, Any]: ...
    def restore(self, snapshot: dict[str, Any]) -> None: ...


class Monitor:
    """A caller's say in a run. This one lets it go to the end."""

    prune_steps: Sequence[int] = ()

    def proceed(self, run: "Run") -> bool:
        """Asked between steps; False interrupts the run."""
        return True

    def hopeless(self, so_far: Recording) -> bool:
        """Asked of each setting at `prune_steps`; True ends that setting."""
        return False


class Run:
    """Its seeds take turns if fewer than all may run `at_once`. Then nothing is pruned."""

    def __init__(
        self, start: Callable[[Plan], Process], plan: Plan, problem: Problem, at_once: int
    ) -> None:
        self._start, self._plan, self._problem, self._at_once = start, plan, problem, at_once
        self._earlier: dict[str, Any] | None = None  # the records of the turns before this one
        self._stepping = 0.0  # seconds, since the last record
        self._begin_turn(plan.seed, at_once)
        self._seconds, self._batch_size = np.zeros(self._settings), 1

    def _begin_turn(self, first: int, most: int) -> None:
        small = (self._plan.instances or self._plan.tol) and len(self._problem.start) < _SMALL
        if vars(self).pop("process", None) and not small:
            gc.collect()  # two would not fit, and its parts refer to each other
        seeds = min(most, self._plan.seed + self._plan.seeds - first)
        self._turn = replace(self._plan, seed=first, seeds=seeds)
        self.process = self._start(self._turn)
        reading = self.process.measure()
        assert reading  # there is no earlier step to go back to
        self._recorder = Recorder(self._turn, reading.metrics, self._problem)
        self._write_down(reading)
        self._settings = len(self._recorder.active)

    @torch.no_grad()
    def complete(self, monitor: Monitor) -> list[Recording]:
        """An interrupted run's results are those of the seeds whose turn it was."""
        while self._take_turn(monitor):
            if self._earlier:
                self._recorder.prepend(self._earlier)
                self._earlier = None
            following = self._turn.seed + self._turn.seeds
            if following == self._plan.seed + self._plan.seeds:
                break
            self._earlier = self._recorder.snapshot()
            self._begin_turn(following, self._at_once)
        pairs = enumerate(self._seconds.tolist())
        return [self._recorder.result(*pair, self._batch_size) for pair in pairs]

    @property
    def records(self) -> int:
        """How many there will be."""
        return len(self._recorder.steps)

    def so_far(self) -> list[Recording]:
        """Each setting's curves up to now; none while seeds take turns, as they would mislead."""
        if self._takes_turns:
            return []
        return [self._recorder.result(setting) for setting in range(self._settings)]

    @property
    def _takes_turns(self) -> bool:
        return self._turn.seeds != self._plan.seeds

    def _take_turn(self, monitor: Monitor) -> bool:
        """False if it was interrupted."""
        process, recorder = self.process, self._recorder
        stretch = 1
        while recorder.active:
            if not monitor.proceed(self):
                self._end(recorder.active, "interrupted")
                return False
            began = time.perf_counter()
            target, active, first = recorder.next_step(), recorder.active, process.step
            steps = min(stretch, target - process.step)
            process.advance(steps)
            took = max(time.perf_counter() - began, 1e-6)
            stretch = max(1, min(4 * stretch, int(steps / took * _STRETCH_SECONDS)))
            # In a batch, each waits for the whole of a step. Compiling falls in the first steps.
            sharing = len(active) if process.notes().get("backend") == "reference" else 1
            self._batch_size = max(self._batch_size, len(active) // sharing * (first >= _WARM_UP))
            self._stepping += took / sharing * (first >= _WARM_UP)
            if process.step == target:
                self._record(monitor)
            recorder.rewind(process.step)
            self._seconds[active] += (time.perf_counter() - began) / sharing
        return True

    def _write_down(self, reading: Reading) -> np.ndarray:
        points = self.process.points() if self._plan.path else {}
        self._recorder.record(*reading, counts := self.process.counts(), points, self._stepping)
        self._stepping = 0.0
        return counts

    def _record(self, monitor: Monitor) -> None:
        process, recorder = self.process, self._recorder
        if self._plan.calls:  # it may turn out to have been spent by the record before
            self._end(recorder.unmoved(process.counts()), "finished")
        if not recorder.active or not (reading := process.measure()):
            return
        self._end(recorder.over(self._write_down(reading)), "finished")
        if process.step in monitor.prune_steps and not self._takes_turns:
            hopeless = [s for s in recorder.active if monitor.hopeless(recorder.result(s))]
            self._end(hopeless, "interrupted")

    def _end(self, settings: list[int], status: str) -> None:
        if settings:
            process = self.process
            answers = process.answers([*map(self._recorder.active.index, settings)])
            rows = self._recorder.end(
                settings, process.points(), process.buffers(), answers, status, process.notes()
            )
            if rows:
                process.keep(rows)

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain data from which `restore` goes on to the same numbers."""
        return {
            "process": self.process.snapshot(),
            "recorder": self._recorder.snapshot(),
            "seconds": self._seconds.tolist(),
            "turn": [self._turn.seed, self._turn.seeds],
            "earlier": self._earlier,
        }

    @torch.no_grad()
    def restore(self, snapshot: dict[str, Any]) -> None:
        turn = snapshot.get("turn", [self._plan.seed, self._plan.seeds])
        if turn != [self._turn.seed, self._turn.seeds]:
            self._begin_turn(*turn)
        self._earlier = snapshot.get("earlier")
        self._recorder.restore(snapshot["recorder"])
        self.process.keep(self._recorder.active)
        self.process.restore(snapshot["process"])
        self._seconds[:] = snapshot["seconds"]
