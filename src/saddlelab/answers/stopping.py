"""Any method with `tol`: a seed that gets there keeps its point, while the batch goes on."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.answers.criterion import GAP, HALF_WIDTH, Criterion
from saddlelab.answers.judges import Certifier, Estimator
from saddlelab.answers.stacked import SeedOracle, Stacked
from saddlelab.backends.batch import Row
from saddlelab.backends.trajectories import Trajectories
from saddlelab.core.problem import FIELD_NORM2, RESIDUAL2, Problem
from saddlelab.engine.loop import Answers, Reading
from saddlelab.engine.oracle import STREAMS

Stop = dict[str, Any]  # a seed's answer, and its points, buffers and metrics there


class _Now(NamedTuple):
    points: dict[str, Tensor]
    buffers: dict[str, Tensor]
    counts: list[list[int]]


class Stopping:
    """The method's steps and samples are those of a run without `tol`."""

    def __init__(self, inner: Trajectories, problem: Problem, criterion: Criterion) -> None:
        self._inner, batch = inner, inner.batch
        plan, tol = batch.plan, batch.plan.tol or 0.0
        self._output = plan.output or next(iter(inner.points()))
        self._glimpse, stacked = _recorded_metric(problem, criterion), Stacked(batch)

        def judge(row: Row) -> Certifier | Estimator:
            if criterion.measure != HALF_WIDTH or criterion.obstacle:
                return Certifier(batch.plain if batch.game else problem, criterion, tol)
            oracle = SeedOracle(stacked, plan.seed + row[1], _row(buffers, row), (len(STREAMS),))
            return Estimator(oracle, tol, len(problem.start))

        buffers, seeds = inner.buffers(), range(plan.seeds)
        self._judges = [[judge((at, seed)) for seed in seeds] for at in range(batch.shape[0])]
        self._stops: list[list[Stop | None]] = [[None] * plan.seeds for _ in self._judges]
        self._lost = torch.zeros(batch.shape, dtype=torch.bool)

    @property
    def step(self) -> int:
        return self._inner.step

    def advance(self, steps: int) -> None:
        self._inner.advance(steps)
        self._forget_later_stops()

    def _forget_later_stops(self) -> None:
        """The steps that led to them are taken again, on another route."""
        for (setting, seed), stop in self._stopped():
            if stop["answer"]["step"] > self.step:
                self._stops[setting][seed] = None

    def _stopped(self) -> list[tuple[Row, Stop]]:
        pairs = ((at, pair) for at, own in enumerate(self._stops) for pair in enumerate(own))
        return [((setting, seed), stop) for setting, (seed, stop) in pairs if stop]

    def measure(self) -> Reading | None:
        if not (reading := self._inner.measure()):
            self._forget_later_stops()
            return None
        glimpses, calls = np.full(self._lost.shape, math.nan), self._inner.counts()[:, 1].tolist()
        if self._glimpse in (recorded := reading.metrics.get(self._output, {})):
            glimpses = recorded[self._glimpse].cpu().numpy() ** (1 if self._glimpse == GAP else 0.5)
        self._lost, values = reading.blown_up.cpu(), glimpses.tolist()
        due = [
            (setting, seed)
            for setting, judges in enumerate(self._judges)
            for seed, judge in enumerate(judges)
            if not self._stops[setting][seed]
            and judge.is_due(calls[setting], values[setting][seed])
        ]
        if due and recorded:
            self._judge([row for row in due if not self._lost[row]], reading)
        blown_up = reading.blown_up.clone()
        for row, _ in self._stopped():
            blown_up[row] = False
        return Reading(
            {k: self._held(v, "metrics", k) for k, v in reading.metrics.items()}, blown_up
        )

    def _judge(self, rows: Sequence[Row], reading: Reading) -> None:
        now = self._now()
        for row in rows:
            if (answer := self._answer(row, now))["converged"]:
                metrics = {output: _copies(own, row) for output, own in reading.metrics.items()}
                parts = {"points": _copies(now.points, row), "buffers": _copies(now.buffers, row)}
                self._stops[row[0]][row[1]] = parts | {"metrics": metrics, "answer": answer}

    def _now(self) -> _Now:
        return _Now(self._inner.points(), self._inner.buffers(), self._inner.counts().tolist())

    def _answer(self, row: Row, now: _Now) -> dict[str, Any]:
        judge, (step, calls, *_) = self._judges[row[0]][row[1]], now.counts[row[0]]
        found = judge(calls, now.points[self._output][row], _row(now.buffers, row))
        return found | {"step": step, "calls": calls}

    def _held(self, now: dict[str, Tensor], *keys: str) -> dict[str, Tensor]:
        """With the values of the stopped seeds as they were."""
        if not (stopped := self._stopped()):
            return now
        rows, held = tuple(map(list, zip(*(row for row, _ in stopped), strict=True))), {}
        parts = [stop[keys[0]][keys[1]] if keys[1:] else stop[keys[0]] for _, stop in stopped]
        for name, value in now.items():
            held[name] = value.clone(memory_format=torch.contiguous_format)
            held[name][rows] = torch.stack([part[name] for part in parts]).to(value)
        return held

    def counts(self) -> np.ndarray:
        counts, over = self._inner.counts(), self._lost.numpy().copy()
        for row, _ in self._stopped():
            over[row] = True
        counts[:, -1] *= ~over.all(1)
        return counts

    def points(self) -> dict[str, Tensor]:
        return self._held(self._inner.points(), "points")

    def buffers(self) -> dict[str, Tensor]:
        return self._held(self._inner.buffers(), "buffers")

    def answers(self, rows: list[int]) -> Answers:
        now = self._now()
        return [
            [
                stop["answer"] if stop else self._answer((setting, seed), now)
                for seed, stop in enumerate(self._stops[setting])
            ]
            for setting in rows
        ]

    def notes(self) -> dict[str, str]:
        return self._inner.notes()

    def keep(self, rows: list[int]) -> None:
        self._inner.keep(rows)
        self._judges = [self._judges[row] for row in rows]
        self._stops, self._lost = [self._stops[row] for row in rows], self._lost[rows]

    def snapshot(self) -> dict[str, Any]:
        judges = [[judge.snapshot() for judge in own] for own in self._judges]
        stops = [list(own) for own in self._stops]
        return {"inner": self._inner.snapshot(), "judges": judges, "stops": stops}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._inner.restore(snapshot["inner"])
        self._stops = [list(own) for own in snapshot["stops"]]
        for judges, saved in zip(self._judges, snapshot["judges"], strict=True):
            for judge, own in zip(judges, saved, strict=True):
                judge.restore(own)


def _recorded_metric(problem: Problem, criterion: Criterion) -> str | None:
    """The gap, or the residual's square, if the problem records it anyway."""
    if criterion.measure in (GAP, HALF_WIDTH):
        return GAP if criterion.measure == GAP else None
    ((name, wanted),) = (RESIDUAL2 if problem.domain.constrained else FIELD_NORM2).items()
    return name if problem.metrics.get(name) == wanted else None


def _row(buffers: dict[str, Tensor], row: Row) -> dict[str, Tensor]:
    return {name: value[row][None] for name, value in buffers.items()}


def _copies(values: dict[str, Tensor], row: Row) -> dict[str, Tensor]:
    return {name: value[row].cpu().clone() for name, value in values.items()}
