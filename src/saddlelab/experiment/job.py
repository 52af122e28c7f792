"""One job, on its way from a config to a result."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from saddlelab.engine.result import Result
from saddlelab.errors import InputError
from saddlelab.tracking.records import flatten

Limit = tuple[int, float]  # a sign, and the level beyond which a trial is hopeless


@dataclass
class Job:
    config: dict[str, Any]  # as the user gave it
    folder: Path
    home: Path  # where the command was typed
    overrides: list[str] = field(default_factory=list)
    name: str = ""
    role: str = ""  # tells apart the jobs of one sweep that may have equal configs
    limits: dict[int, Limit] = field(default_factory=dict)  # by step
    # Writes Hydra's own record of the job, once the job is known to be valid.
    write_record: Callable[[], None] = lambda: None

    # Filled in by `validate`.
    resolved: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)  # config key → its file's hash
    search: dict[str, str] = field(default_factory=dict)  # its optimizer's own ranges
    key: str = ""  # equal for jobs that compute the same thing
    batch_key: str = ""  # equal for jobs that can share a batch
    batch_limit: int = 1

    run_id: str | None = None
    result: Result | None = None
    error: str | None = None
    declined: bool = False  # the error is that its method does not apply to its problem
    reused: bool = False

    @property
    def arena(self) -> list[Any]:
        """The problem, with its constraints."""
        return [self.config["problem"], self.config.get("constraints")]

    @property
    def slot(self) -> str:
        """The job's identity within its sweep."""
        return digest([self.key, self.role])

    @property
    def pruned(self) -> bool:
        return self.result is not None and "pruned" in self.result.notes

    @property
    def done(self) -> bool:
        return self.result is not None and is_final(self.result)

    def describe(self) -> str:
        return " ".join(self.overrides) or self.name


def is_final(result: Result) -> bool:
    """False for a run that was stopped, and so has more to do."""
    return result.status != "interrupted" or "pruned" in result.notes


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:24]


def name_jobs(jobs: Sequence[Job]) -> None:
    """Names each job for its optimizer and for what sets it apart from the others."""
    kinds = [(job.resolved["optimizer"]["name"], job.resolved["problem"]["name"]) for job in jobs]
    settings = [flatten(job.config) for job in jobs]
    seen: dict[tuple, set[str]] = defaultdict(set)
    for kind, flat in zip(kinds, settings, strict=True):
        for key, value in flat.items():
            seen[kind, key].add(repr(value))
    name_problem = len(jobs) == 1 or len({problem for _, problem in kinds}) > 1
    for job, kind, flat in zip(jobs, kinds, settings, strict=True):
        varying = [key.removesuffix(".name") for key in flat if len(seen[kind, key]) > 1]
        short = [key.rpartition(".")[2] for key in varying]
        parts = [
            f"{last if short.count(last) == 1 else key}="
            f"{_brief(flat[key] if key in flat else flat[f'{key}.name'])}"
            for key, last in zip(varying, short, strict=True)
        ]
        head = " on ".join(kind) if name_problem else kind[0]
        job.name = job.name or " ".join([head, *parts])[:200]


def _brief(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)[-40:]


def refuse_invalid(jobs: Sequence[Job]) -> None:
    invalid = [job for job in jobs if job.error]
    if len(invalid) == len(jobs) and len({job.error for job in jobs}) == 1:
        raise InputError(jobs[0].error)
    if invalid:
        lines = [f"  {job.describe()}\n    {job.error}" for job in invalid]
        head = f"{len(invalid)} of {len(jobs)} jobs are invalid, so none was run:"
        raise InputError("\n".join([head, *lines]))
