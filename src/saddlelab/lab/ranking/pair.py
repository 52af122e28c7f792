"""A method on a problem, as a leaderboard is given it."""

from dataclasses import replace
from typing import Any, NamedTuple

from saddlelab.lab.job import Source
from saddlelab.lab.search.options import Options


class Pair(NamedTuple):
    problem: str
    method: str
    source: Source
    trials: int | None = None  # its game's own budget in a suite, unless the user gave one

    def options(self, given: Options) -> Options:
        return replace(given, n_trials=self.trials) if self.trials else given


def course_of(options: Options) -> dict[str, Any]:
    """All that decides which trials a search runs."""
    sampler = {key: value for key, value in options.sampler.settings.items() if value is not None}
    drawing = options.custom_search_space and options.custom_search_space.code
    names = ("direction", "n_trials", "n_jobs", "searches")
    return {name: getattr(options, name) for name in names} | {"sampler": sampler, "code": drawing}
