"""A pair's work in `.saddlelab/`, so that a leaderboard resumes at the round where it stopped."""

import json
from contextlib import suppress
from pathlib import Path

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job
from saddlelab.lab.ranking.entry import Entry, read_entries, save_entries
from saddlelab.lab.ranking.tuning import Tuning, Work
from saddlelab.results.atomic import atomic_path
from saddlelab.tracking.location import LEDGER


def place_of(base: Job, key: str) -> Path | None:
    return base.home / LEDGER / "pairs" / f"{key}.zip" if base.resumable else None


def kept_entry(place: Path | None) -> Entry | None:
    with suppress(InputError):
        return read_entries(place)[0][""] if place else None
    return None


class KeptTuning:
    """A disk that fails costs it nothing but the chance to resume."""

    def __init__(self, tuning: Tuning, place: Path | None = None, *, afresh: bool = False) -> None:
        self._tuning, self._place, self._afresh = tuning, place, afresh
        self.base, self.size, self.budget = tuning.terms.base, tuning.terms.size, tuning.budget

    @property
    def done(self) -> int:
        return self._tuning.done

    def work(self) -> Work[Entry]:
        if not self._place:
            return (yield from self._tuning.work())
        trials, work, outcomes = self._place.with_suffix(".json"), self._tuning.work(), None
        with suppress(OSError, ValueError):
            self._tuning.memory = {} if self._afresh else json.loads(trials.read_bytes())
        while True:
            try:
                jobs = work.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                with suppress(OSError):
                    save_entries(self._place, {"": end.value})
                    trials.unlink(missing_ok=True)
                return end.value
            with suppress(OSError), atomic_path(trials) as draft:
                draft.write_text(json.dumps(self._tuning.memory))
            outcomes = yield jobs
