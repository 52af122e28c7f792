"""The reference on several trajectories. Each has the user's Python state to itself."""

from collections.abc import Iterator, Sequence
from itertools import tee
from typing import Any

from saddlelab.backends.batch import Batch
from saddlelab.backends.dry_run import watch_rule
from saddlelab.backends.group import Group


class OneByOne:
    """The first trajectory's state is the one that the user sees between steps, and afterwards."""

    def __init__(self, batch: Batch, groups: Sequence[Group]) -> None:
        rules = [setting.optimizer for setting in batch.settings]
        self._watches = [watch_rule(batch.plain, *rules), batch.watches[1]] * (len(groups) > 1)
        self._left = [watch.values() for watch in self._watches]
        forks = [[_forks(value, len(groups)) for value in values] for values in self._left]
        self._own = {
            group: [[each[number] for each in values] for values in forks]
            for number, group in enumerate(groups)
        }

    def advance(self, groups: Sequence[Group], last: int) -> None:
        for number, (watch, left) in enumerate(zip(self._watches, self._left, strict=True)):
            for at in watch.changes(left):  # by a metric, say, which holds for them all
                place = watch.places[at]
                for own in self._own.values():
                    own[number][at] = place.copy(place.read())
        for group in reversed(groups):
            own = self._own[group]
            for watch, values in zip(self._watches, own, strict=True):
                watch.put(values)
            with group.running():
                while group.at.step < last and not group.at.spent:
                    group.at = group.stepper.advance(group.at, group.streams, last)
            for watch, values in zip(self._watches, own, strict=True):
                for at in watch.changes(values):
                    values[at] = watch.places[at].copy(watch.places[at].read())
        self._left = [list(values) for values in own]


def _forks(value: Any, count: int) -> Sequence[Any]:
    """An iterator gives each trajectory all its items. A file is no such thing."""
    forks = isinstance(value, Iterator) and not hasattr(value, "write")
    return tee(value, count) if forks else [value] * count
