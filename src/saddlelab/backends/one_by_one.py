"""The reference on several trajectories. Each has the user's Python state to itself."""

from collections.abc import Iterator, Sequence
from itertools import tee
from operator import is_
from typing import Any

from saddlelab.backends.batch import Batch
from saddlelab.backends.dry_run import watch_rule
from saddlelab.backends.group import Group
from saddlelab.core.reach import is_iterator
from saddlelab.core.watch import Watch


class OneByOne:
    """Between steps the user sees the first one's state, and in a list what all have appended."""

    def __init__(self, batch: Batch, groups: Sequence[Group], of_metrics: Watch) -> None:
        rules = [setting.optimizer for setting in batch.settings]
        self._watches: list[Watch] = []
        if len(groups) > 1:
            self._watches = [watch_rule(batch.plain, *rules), batch.watches[1], of_metrics]
        self._seen = [watch.values() for watch in self._watches]
        forks = [[_forks(value, len(groups)) for value in values] for values in self._seen]
        self._own = {
            group: [[each[number] for each in values] for values in forks]
            for number, group in enumerate(groups)
        }

    def in_turn(self, groups: Sequence[Group]) -> Iterator[Group]:
        """Each group, while its own state is in place."""
        for number, (watch, seen) in enumerate(zip(self._watches, self._seen, strict=True)):
            for at in watch.changes(seen):  # from outside the run, which holds for them all
                for values in (seen, *(own[number] for own in self._own.values())):
                    values[at] = watch.copy(at)
        for group in groups:
            for watch, values in zip(self._watches, self._own[group], strict=True):
                watch.put(values)
            yield group
            for watch, values, seen in zip(
                self._watches, self._own[group], self._seen, strict=True
            ):
                for at in watch.changes(values):
                    before, values[at] = values[at], watch.copy(at)
                    if appended := _appended(before, values[at]):
                        seen[at] = [*seen[at], *appended]
                    elif group is groups[0]:
                        seen[at] = values[at]
        for watch, seen in zip(self._watches, self._seen, strict=True):
            watch.put(seen)

    def advance(self, groups: Sequence[Group], last: int) -> None:
        for group in self.in_turn(groups):
            with group.running():
                while group.at.step < last and not group.at.spent:
                    group.at = group.stepper.advance(group.at, group.streams, last)


def _appended(before: Any, after: Any) -> list[Any]:
    lists = isinstance(before, list) and isinstance(after, list)
    return after[len(before) :] if lists and all(map(is_, before, after)) else []


def _forks(value: Any, count: int) -> Sequence[Any]:
    """An iterator gives each trajectory all its items."""
    return tee(value, count) if is_iterator(value) else [value] * count
