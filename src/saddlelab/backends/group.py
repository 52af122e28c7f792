"""A batch on its way: where it stands, its random streams, and what takes its steps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from fractions import Fraction
from typing import Any, NamedTuple

from torch import Tensor

from saddlelab.backends.batch import Batch, Position, mapped
from saddlelab.backends.reference import Stepper
from saddlelab.core.generators import GlobalGenerators
from saddlelab.engine.oracle import Usage
from saddlelab.engine.streams import Streams, bookmarks_of_one
from saddlelab.engine.threads import torch_on_one_thread
from saddlelab.optimizers.base import State


class Mark(NamedTuple):
    """All that a group needs to go on from here."""

    at: Position
    bookmarks: dict[str, Any]
    generators: list[Any] | None = None


class Group:
    stepper: Stepper

    def __init__(self, batch: Batch, mark: Mark, among: int = 1) -> None:
        self.batch, self.at = batch, mark.at
        self.streams = Streams(
            batch.plain, batch.plan.seed_list, batch.turned, mark.bookmarks, among
        )
        # A rule may draw from the global generators, which then follow the seed.
        self.generators = GlobalGenerators(batch.plan.seed)
        self.generators.states = mark.generators

    def mark(self) -> Mark:
        return Mark(self.at, self.streams.bookmarks(), self.generators.states)

    def threads(self) -> Any:
        return torch_on_one_thread() if self.stepper.one_thread else nullcontext()

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.threads(), self.generators if self.batch.survey.irregularity else nullcontext():
            yield

    def split(self) -> list[Group]:
        """A group for each trajectory, with its settings in turn."""
        batch, (at, bookmarks, _), groups = self.batch, self.mark(), []
        for row in batch.rows:
            mark = Mark(batch.row(at, row), bookmarks_of_one(bookmarks, row[1], batch.plan.seeds))
            groups.append(Group(batch.alone(row), mark, batch.size))
        return groups

    def buffers(self) -> dict[str, Any]:
        return {name: rows.unflatten(0, self.batch.shape) for name, rows in self.at.buffers.items()}

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain data. The reference may change a state in place, so they are copies."""
        at, bookmarks, generators = self.mark()
        turned = mapped(at.state, self.batch.turned_back) if self.batch.diagonal else None
        return {
            "step": at.step,
            "spent": at.spent,
            "state": vars(mapped(at.state, Tensor.clone)),
            "reported": vars(turned) if turned else {},
            "usage": vars(at.usage) | {"calls": str(at.usage.calls)},  # it may be a fraction
            "streams": bookmarks,
            "generators": generators,
            "buffers": self.buffers(),
        }

    def restored(self, saved: dict[str, Any]) -> Mark:
        """What a snapshot of format 1 lacks keeps its first value."""
        batch, device = self.batch, self.at.state.x.device
        state = vars(mapped(State(**saved["state"]), lambda tensor: tensor.to(device, copy=True)))
        # Another machine's LAPACK may pick another basis, where the saved state means nothing.
        reported = saved.get("reported") or (state if batch.diagonal else {})
        for name, v in ((k, v.to(device)) for k, v in reported.items() if isinstance(v, Tensor)):
            if not batch.turned_back(state[name]).allclose(v, 0, 0, equal_nan=True):
                state[name] = batch.turned(v)
        if "streams" not in saved:
            state = vars(self.at.state) | state
            saved = saved | {"streams": {"draws": saved["stream"], **saved.get("rule_streams", {})}}
        buffers = {k: b.flatten(0, 1).to(device) for k, b in saved.get("buffers", {}).items()}
        calls = Fraction(saved["usage"]["calls"])
        usage = Usage(**saved["usage"] | {"calls": int(calls) if calls.denominator == 1 else calls})
        buffers, spent = buffers or self.at.buffers, saved.get("spent", False)
        at = Position(saved["step"], State(**state), buffers, usage, spent)
        return Mark(at, saved["streams"], saved.get("generators"))
