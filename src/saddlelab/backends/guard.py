"""Holds a fast route to the reference: at its first steps, as they double, and on each new path."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.agreement import Agreement, Jitter, steady
from saddlelab.backends.batch import Batch, Position, Row, mapped, pytree
from saddlelab.backends.group import Group, Mark
from saddlelab.backends.reference import Stepper
from saddlelab.backends.refusals import Disagreement, OnlyAlone
from saddlelab.core.errors import InputError, Refusal, first_line
from saddlelab.engine.oracle import CountingOracle
from saddlelab.engine.settings import settings_of, with_values

_MOST_WAITING = 64


def rows_to_check(batch: Batch, turn: int) -> list[Row]:
    """The first and the last at the start, and then each in its turn."""
    settings, seeds = batch.shape
    own, last = (turn % settings, turn % seeds), (settings - 1, seeds - 1)
    return [own, last] if turn < 2 and own != last else [own]


class _Jittered(CountingOracle):
    def __init__(self, jitter: Jitter, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._jitter = jitter

    def _scaled(self, answer: Tensor) -> Tensor:
        return self._jitter(super()._scaled(answer), 0)


class Guard:
    """Raises `Refusal` for what it sees coming, and `Disagreement` for what has happened."""

    def __init__(self, group: Group) -> None:
        self._group, self._batch, self._stepper = group, group.batch, group.stepper
        self._paths: set[Hashable] = set()
        self._checks, self._waiting = 0, list[tuple[Agreement, int]]()
        self.agreed: Mark | None = None  # after the last step that was checked

    def advance(self, last: int) -> None:
        group, regular = self._group, not self._batch.survey.irregularity
        self._check_effects(undo=False)  # what a trace has frozen may have changed since
        try:
            with group.running():
                while group.at.step < last and not group.at.spent:
                    due = self._next_check(group.at.step)
                    if regular and group.at.step + 1 < due:
                        until = min(last, due - 1)
                        group.at = self._stepper.advance(group.at, group.streams, until)
                    else:
                        self._watched_step(due == group.at.step + 1)
                self._check_generators()
        except Exception as error:
            self._check_effects(undo=True)
            if isinstance(error, Refusal | InputError):
                raise
            # If it is a mistake in the user's code, the reference will show it as it is.
            raise Refusal(f"an error that one alone may not have ({first_line(error)})") from error
        if self._stepper.runs_python:
            self._check_effects(undo=True)

    def _next_check(self, step: int) -> int:
        """Of 0, 1, 2, 3, 5, 9, 17, … and the last: odd and even steps, and few reviews."""
        if step < 2 or not self._checks:
            return step + 1
        doubled, last = (1 << (step - 1).bit_length()) + 1, self._batch.plan.steps
        return min(doubled, last) if step < last else doubled

    def _check_effects(self, *, undo: bool) -> None:
        for watch in self._batch.watches:
            if name := watch.changed():
                for each in self._batch.watches if undo else ():
                    each.put(each.first)
                raise OnlyAlone(f"`{name}`, which changes as it runs")

    def _check_generators(self) -> None:
        if self._batch.survey.irregularity and self._group.generators.drawn():
            raise OnlyAlone("its draws from a global generator; use oracle.uniform and .normal")

    def _watched_step(self, due: bool) -> None:
        group, before, drawn = self._group, self._group.at, defaultdict(list)

        def source(stream: str) -> Tensor:
            drawn[stream].append(group.streams.draw(stream))
            return drawn[stream][-1]

        group.at = after = self._stepper.step(before, source)
        if after.spent or (not due and self._stepper.path in self._paths):
            return
        self._check_generators()
        self._check_effects(undo=True)
        self._paths.add(self._stepper.path)
        for row in rows_to_check(self._batch, self._checks):
            self._waiting.append((self._compared(before, after, drawn, row), after.step))
        self._checks += 1
        self._checked = group.mark()
        if after.state.x.is_cpu or len(self._waiting) > _MOST_WAITING:
            self.settle()

    def settle(self) -> None:
        """Reads the verdicts. On an accelerator that can wait until something else is read."""
        waiting, self._waiting = self._waiting, []
        if waiting:
            if (at := Agreement.first_failure([own for own, _ in waiting])) is not None:
                raise Disagreement(waiting[at][1])
            self.agreed = self._checked

    def _compared(
        self, before: Position, after: Position, drawn: dict[str, list[Tensor]], row: Row
    ) -> Agreement:
        batch, first = self._batch, self._batch.row(before, row)

        def reference(jitter: Jitter) -> list[Any]:
            def source(stream: str) -> Tensor:
                own = next(waiting[stream])[:, row[1] : row[1] + 1].clone()
                return batch.turned_back(own) if stream == "draws" else own

            waiting = defaultdict(lambda: iter(()), {k: iter(rows) for k, rows in drawn.items()})
            state = mapped(first.state, Tensor.clone)
            state.x = jitter(state.x, 1)
            stepper = Stepper(_with_jittered_settings(batch.alone(row), jitter))
            stepper.oracle = partial(_Jittered, jitter)
            try:
                with batch.game.sources.undone() if batch.game else nullcontext():
                    return _values(stepper.step(first._replace(state=state), source))
            except (StopIteration, RuntimeError):  # it draws more, or cannot take the batch's state
                return []

        return Agreement(_values(batch.row(after, row)), reference, first.state.x, _values(first))


def _with_jittered_settings(batch: Batch, jitter: Jitter) -> Batch:
    """A grid holds its floats in the run's dtype."""
    if jitter is steady:
        return batch
    rule, one = batch.settings[0].optimizer, torch.ones((), dtype=batch.plain.start.dtype)
    factor = 1 + (float(jitter(one, 0)) - 1) / 16
    floats = {key: factor * v for key, v in settings_of(rule).items() if type(v) is float and v % 1}
    setting = batch.settings[0]._replace(optimizer=with_values(rule, floats))
    return replace(batch, settings=[setting])


def _values(at: Position) -> list[Any]:
    names, counts = sorted(vars(at.state)), (at.step, *vars(at.usage).values())
    state = [vars(at.state)[name] for name in names]
    return [str(names), *map(float, counts), *pytree.tree_leaves(state), *at.buffers.values()]
