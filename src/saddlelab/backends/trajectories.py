"""A batch of trajectories on the fastest route that gives the reference's numbers."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.backends.batch import Batch, mapped
from saddlelab.backends.group import Group, Mark
from saddlelab.backends.guard import Guard
from saddlelab.backends.meter import Meter, outputs
from saddlelab.backends.one_by_one import OneByOne
from saddlelab.backends.reference import Stepper
from saddlelab.backends.refusals import Disagreement, OnlyAlone, TooLarge
from saddlelab.backends.routes import BACKENDS, ONE_BY_ONE, REFERENCE, UNCOMPILED, Backend
from saddlelab.core.errors import InputError, Refusal
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Answers, Reading, blown_up_length
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting

log = logging.getLogger(__name__)

_MOST_STEPS_A_CALL = 100  # ends a rule that stops calling its oracle


class Trajectories:
    """Under a `Guard` they are one group. On the reference, each is a group of its own."""

    def __init__(
        self,
        problem: Problem,
        settings: Sequence[Setting],
        plan: Plan,
        backends: Sequence[Backend] = BACKENDS,
    ) -> None:
        self._routes, self._limit = list(backends), blown_up_length(problem)
        self.refusals: dict[str, Refusal] = {}  # by the name of the back end
        self.only_alone: Refusal | None = None
        self._unsaid: list[str] = []
        self._looped, self._warmed_up = "", False
        self._kept: list[int] | None = None  # the settings that go on, while others ride along
        with explained(settings, plan):
            self.batch = batch = Batch.of(problem, settings, plan)
        at = batch.first_position()
        if reason := (rule := settings[0].optimizer).objection_to_start(batch.plain, at.state.x):
            raise InputError(f"optimizer: {rule.name} cannot run on {problem.name}: {reason}")
        self._subject = f"{rule.name} on {problem.name}"
        self.meter, self._records, self.step = Meter(batch), 0, -1
        self._go_on_from([Mark(at, {})])
        while self.step < 0:
            self.advance(1)
            self._settle()
        self._agreed = [group.mark() for group in self._groups]

    def _go_on_from(self, marks: list[Mark]) -> None:
        batch, self.step = self.batch, max(mark.at.step for mark in marks)
        rows = [*map(batch.alone, batch.rows)] if marks[1:] else [batch]
        self._groups = [Group(*pair, len(marks)) for pair in zip(rows, marks, strict=True)]
        self._agreed = marks
        self._choose()

    def _choose(self) -> None:
        """The first route that will have the batch as it stands."""
        group, self._guard, self.backend = self._groups[0], None, REFERENCE
        for backend in list(self._routes) if len(self._groups) == 1 else ():
            try:
                if backend in self._routes and (stepper := backend.prepare(self.batch, group.at)):
                    group.stepper, self.backend = stepper, backend
                    self._guard = Guard(group)
                    return
            except Refusal as why:
                self._drop(backend, why)
        if group.batch.size > 1 or group.batch.diagonal:
            self.batch = replace(self.batch, diagonal=None)
            self._groups = group.split()
            self._agreed = [group.mark() for group in self._groups]
        for group in self._groups:
            group.stepper = Stepper(group.batch)
        self._one_by_one = OneByOne(self.batch, self._groups, self.meter.watch)

    def _drop(self, backend: Backend, why: Refusal) -> None:
        several, loss = self.batch.size > 1, backend.loss
        self.refusals[backend.name] = why
        self._routes.remove(backend)
        if isinstance(why, OnlyAlone):
            self._routes, self.only_alone, loss = [], why, ONE_BY_ONE if several else UNCOMPILED
        elif isinstance(why, Disagreement):
            loss = loss or f"without the route {backend.name!r}"
        if loss == ONE_BY_ONE and several:
            self._looped, self._unsaid = why.because, []
        needless = isinstance(why, TooLarge) and not self.batch.plan.compile
        if loss and not needless and (several or loss != ONE_BY_ONE):
            self._unsaid.append(f"{self._subject} runs {loss}, {why.because}")

    def _fall_back(self, why: Refusal, marks: list[Mark]) -> None:
        if batch := self.batch.diagonal and self.batch:  # the basis may be at fault
            self.batch = replace(batch, diagonal=None)
            marks = [
                m._replace(at=m.at._replace(state=mapped(m.at.state, batch.turned_back)))
                for m in marks
            ]
        else:
            self._drop(self.backend, why)
        self._go_on_from(marks)

    def _settle(self) -> bool:
        """False if it has had to go back."""
        try:
            if self._guard:
                self._guard.settle()
        except Disagreement as why:
            self._fall_back(why, self._agreed)
            return False
        return True

    def advance(self, steps: int) -> None:
        """It ends at an earlier step if it has had to go back."""
        first, last = self.step, self.step + steps
        while first <= self.step < last:
            if self.step == 1 and not self._warmed_up:  # a state takes its full form with step 1
                self._warmed_up = True
                if self._settle() and len(self._groups) == 1:
                    self._choose()
            with explained(self.batch.settings, self.batch.plan):
                self._attempt(min(last, 1) if self.step < 1 else last)
        for line in self._unsaid[-1:]:  # not sooner: a mistake in the code would be the real cause
            log.warning("%s", line)
        self._unsaid = []

    def _attempt(self, last: int) -> None:
        if not self._guard:
            self._one_by_one.advance(self._groups, last)
            self.step = last
            return
        start = self._groups[0].mark()
        try:
            self._guard.advance(last)
            self.step = last
        except Disagreement as why:
            self._fall_back(why, self._agreed)
        except Refusal as why:
            if self._settle():
                self._fall_back(why, [start])

    def measure(self) -> Reading | None:
        """None if it has had to go back."""
        step, count = self.step, self._records
        due = not count & (count - 1) or step == self.batch.plan.steps
        while self.step == step:
            try:
                if self._settle():
                    with explained(self.batch.settings, self.batch.plan):
                        reading = self._read(count if due else None)
                    break
            except Disagreement:
                if self._guard:
                    self._go_on_from(self._agreed)
            except OnlyAlone as why:
                self._fall_back(why, [self._groups[0].mark()])
        else:
            return None
        self._records += 1
        if due and self._guard and self._guard.agreed:
            self._agreed = [self._guard.agreed]
        return reading

    def _read(self, turn: int | None) -> Reading:
        found, groups, watch = [], self._groups, self.meter.watch
        before, lengths = watch.values(), []
        for number, group in enumerate(groups if self._guard else self._one_by_one.in_turn(groups)):
            with group.threads():
                own = turn if number < 2 else None
                points = outputs(group.batch, group.at, own).items()
                found.append({k: self.meter(group.batch, group.at, x, own) for k, x in points})
                lengths.append({"": torch.linalg.vector_norm(group.at.state.x, dim=-1)})
        for at in watch.changes(before)[:1] if self._guard else ():
            watch.put(before)
            raise OnlyAlone(f"`{watch.places[at].name}`, which a metric changes")
        metrics = {k: self._joined([own[k] for own in found]) for k in found[0]}
        return Reading(metrics, ~(self._joined(lengths)[""] < self._limit))

    def _joined(self, parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        whole = parts[0]
        if parts[1:]:
            columns = {name: torch.cat([own[name][0] for own in parts]) for name in parts[0]}
            whole = {name: x.unflatten(0, self.batch.shape) for name, x in columns.items()}
        return {name: x[self._kept] for name, x in whole.items()} if self._kept else whole

    def points(self) -> dict[str, Tensor]:
        parts = [group.batch.stack.optimizer.outputs(group.at.state) for group in self._groups]
        return {name: self.batch.turned_back(x) for name, x in self._joined(parts).items()}

    def buffers(self) -> dict[str, Tensor]:
        return self._joined([group.buffers() for group in self._groups])

    def counts(self) -> np.ndarray:
        plan, rows = self.batch.plan, []
        uncertain = plan.calls and self.batch.survey.irregularity  # else the forecast is exact
        last = _MOST_STEPS_A_CALL * (plan.calls or 0) if uncertain else plan.steps
        for at in (group.at for group in self._groups):
            goes_on = not at.spent and at.step < last
            rows.append([at.step, at.usage.whole_calls, at.usage.products, goes_on])
        settings, table = self.batch.shape[0], np.array(rows)
        table = table.reshape(settings, -1, 4).max(1) if rows[1:] else table.repeat(settings, 0)
        return table[self._kept] if self._kept else table

    def answers(self, rows: list[int]) -> Answers:
        return [[] for _ in rows]

    def notes(self) -> dict[str, str]:
        return {"backend": self.backend.name} | ({"looped": self._looped} if self._looped else {})

    def keep(self, rows: list[int]) -> None:
        """Go on with these settings only. Compiling again costs more than a few idle ones."""
        self._kept = [self._kept[row] for row in rows] if self._kept else rows
        is_compiled = self._guard and not self._groups[0].stepper.runs_python
        if self.batch.plan.tol or not is_compiled or 2 * len(rows) <= len(self.batch.settings):
            self._drop_the_ended()

    def _drop_the_ended(self) -> None:
        rows, batch, self._kept = self._kept, self.batch, None
        if not rows or len(rows) == len(batch.settings):
            return
        self.batch = replace(batch, settings=[batch.settings[row] for row in rows])
        if self._guard:
            (group,) = self._groups
            group.batch, group.at = self.batch, batch.part(group.at, rows)
            self._agreed = [group.mark()]
            self._choose()
        else:
            pairs = zip(self._groups, batch.rows, strict=True)
            self._groups = [group for group, (setting, _) in pairs if setting in rows]

    def snapshot(self) -> dict[str, Any]:
        self._drop_the_ended()
        return {
            "step": self.step,
            "groups": [group.snapshot() for group in self._groups],
            "refused": sorted(self.refusals) if self._routes else [own.name for own in BACKENDS],
            "looped": self._looped,
            "turned": bool(self.batch.diagonal),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._drop_the_ended()
        saved = snapshot.get("groups", [snapshot])  # format 1 has one
        self._routes = [own for own in self._routes if own.name not in snapshot.get("refused", ())]
        self._looped, self._warmed_up = snapshot.get("looped", ""), snapshot["step"] > 0
        if not snapshot.get("turned", True):
            self.batch = replace(self.batch, diagonal=None)
        batch = self.batch.alone((0, 0)) if saved[1:] else self.batch
        blank = Group(batch, self._groups[0].mark()._replace(bookmarks={}))
        self._go_on_from([blank.restored(own) for own in saved])
        self.step = snapshot["step"]


@contextmanager
def explained(settings: Sequence[Setting], plan: Plan) -> Iterator[None]:
    """Two of torch's errors whose cause is not in the line that raises them."""
    try:
        yield
    except (RuntimeError, InputError) as error:
        said, ratio = str(error), any(setting.schedule.scales_players for setting in settings)
        if "same device" in said:
            advice = (
                f"The run is on {plan.device}, with the players and their batches. Move there any "
                f"other tensor that your functions use, with .to({plan.device!r})"
            )
        elif ratio and re.search("must match the size|shaped like|element", said):
            advice = (
                "With schedule.ratio a stepsize has an entry for each coordinate, so multiply "
                "before you slice: (sizes.eta * field)[..., player]"
            )
        else:
            raise
        raise InputError(f"{error}. {advice}").with_traceback(error.__traceback__) from None
