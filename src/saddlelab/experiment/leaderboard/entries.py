"""The pairs of a problem and a method that a leaderboard is asked for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from saddlelab.errors import InputError
from saddlelab.experiment.build import resolve
from saddlelab.experiment.compose import Composer
from saddlelab.experiment.job import Job, refuse_invalid
from saddlelab.experiment.tuning.search import Search
from saddlelab.tracking.records import flatten


@dataclass
class Entry:
    problem: str
    method: str
    base: Job
    search: Search | None = None  # None if the method declines the problem
    winner: Job | None = None  # on fresh seeds; None if every trial diverged
    params: dict[str, Any] = field(default_factory=dict)
    scaled: dict[float, Job] = field(default_factory=dict)


def make_entries(pairs: Sequence[Sequence[str]], composer: Composer) -> list[Entry]:
    if any(override.startswith("run.steps=") for override in pairs[0]):
        raise InputError("run.steps: a leaderboard counts oracle calls, so set run.calls instead")
    jobs = [composer.job(overrides, 0) for overrides in pairs]
    resolve(jobs)
    if all(job.declined for job in jobs):
        refuse_invalid(jobs)
    refuse_invalid([job for job in jobs if not job.declined])
    for key in ("calls", "seeds", "seed"):
        if len({job.config["run"][key] for job in jobs}) > 1:
            raise InputError(f"run.{key}: must be the same for all, or the ranking would be unfair")
    if len({job.config["run"]["metric"] for job in jobs}) > 1:
        raise InputError("run.metric: must be the same for all, or the ranks would mean nothing")
    problems = _labels(jobs, "problem", ("problem", "constraints"))
    methods = _labels(jobs, "optimizer", ("optimizer", "schedule", "run"))
    return [Entry(*labelled) for labelled in zip(problems, methods, jobs, strict=True)]


def _labels(jobs: Sequence[Job], group: str, sections: tuple[str, ...]) -> list[str]:
    """The group's name, with the typed values that tell apart the choices of that name."""
    names = [(job.resolved or job.config)[group]["name"] for job in jobs]
    typed = [
        {
            key: value
            for key, value in flatten(job.config).items()
            if key.startswith(sections)
            and any(override.lstrip("+").startswith(f"{key}=") for override in job.overrides)
        }
        | {
            key: text.partition("=")[2]
            for key in sections
            for text in job.overrides
            if text.startswith(f"{key}=")
        }
        for job in jobs
    ]
    seen: dict[tuple[str, str], set[str]] = defaultdict(set)
    for name, values in zip(names, typed, strict=True):
        for key, value in values.items():
            seen[name, key].add(str(value))
    return [
        " ".join(
            [
                name,
                *(
                    f"{k.rpartition('.')[2]}={v}"
                    for k, v in values.items()
                    if len(seen[name, k]) > 1
                ),
            ]
        )
        for name, values in zip(names, typed, strict=True)
    ]
