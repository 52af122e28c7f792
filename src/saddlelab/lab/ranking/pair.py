"""A method on a problem, as a leaderboard is given it."""

from dataclasses import replace
from typing import Any, NamedTuple

from saddlelab.lab.job import Source
from saddlelab.lab.ranking.suites import TRIALS
from saddlelab.lab.search.options import Options


class Pair(NamedTuple):
    problem: str
    method: str
    source: Source
    trials: int | None = None  # its game's own budget, in a suite

    def options(self, given: Options) -> Options:
        usual = self.trials and given.n_trials == TRIALS
        return replace(given, n_trials=self.trials or TRIALS) if usual else given


def course_of(options: Options) -> dict[str, Any]:
    """All that decides which trials a search runs."""
    sampler = {key: value for key, value in options.sampler.settings.items() if value is not None}
    drawing = options.custom_search_space and options.custom_search_space.code
    names = ("direction", "n_trials", "n_jobs", "searches")
    return {name: getattr(options, name) for name in names} | {"sampler": sampler, "code": drawing}
