"""The Python state that some code can reach. A fast route would freeze it, or share it."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import call
from typing import Any

from saddlelab.core.errors import Refusal
from saddlelab.core.reach import Reach


class Watch(Reach):
    """Its `values` are copies, one for each of its places."""

    def __init__(self, *roots: Any, players: Any = None) -> None:
        super().__init__(*roots, players=players)
        self.first, self._reads, self._tests = self.values(), list[Any](), list[Any]()

    def values(self) -> list[Any]:
        return [place.copy(place.read()) for place in self.places]

    def copy(self, at: int) -> Any:
        return self.places[at].copy(self.places[at].read())

    def changes(self, since: list[Any]) -> list[int]:
        """Each stretch of steps asks, so there is no Python in the loop."""
        if len(self._reads) != len(self.places):
            self._reads, self._tests = [p.read for p in self.places], [p.same for p in self.places]
        same = list(map(call, self._tests, map(call, self._reads), since))
        return [] if all(same) else [at for at, holds in enumerate(same) if not holds]

    def changed(self) -> str | None:
        """The name of something that is not as it first was."""
        return next((self.places[at].name for at in self.changes(self.first)), None)

    def put(self, values: list[Any]) -> None:
        for at in self.changes(values):
            self.places[at].write(values[at])

    def check(self) -> None:
        if name := self.changed():
            raise Refusal(f"`{name}`, which changes as it runs")

    def check_traceable(self, *, with_dice: bool = False) -> None:
        if doubts := self.used_up + self.doubts + ([] if with_dice else self.dice):
            raise Refusal(f"its use of {doubts[0]}, which a trace cannot follow")

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Around a call that is not one of the run's."""
        before = self.values()
        try:
            yield
        finally:
            self.put(before)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """As `undone`, but a change is refused. A large array that changes is then watched."""
        self.check()
        large = [(place, place.copy(place.read())) for place in self.large]
        try:
            yield
        finally:
            for place, value in large:
                if not place.same(place.read(), value):
                    self.large.remove(place)
                    self.places.append(place)
                    self.first.append(value)
            name = self.changed()
            self.put(self.first)
        if name:
            raise Refusal(f"`{name}`, which changes as it runs")
