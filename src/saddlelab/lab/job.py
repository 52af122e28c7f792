"""A job's three stages: what is asked for, that request once checked, and how it ended."""

from __future__ import annotations

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from saddlelab.core.errors import InputError

if TYPE_CHECKING:
    from saddlelab.report.result import Result

Limit = tuple[int, float]  # a sign, and the level beyond which a trial is hopeless
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    config: dict[str, Any]  # the sections of conf/config.yaml, as plain data
    home: Path  # what relative paths start from
    folder: Path | None = None  # for its files; with None it writes nothing
    # From Python, what a section cannot describe: a `problem`, an `optimizer`, a `schedule`.
    objects: Mapping[str, Any] = field(default_factory=dict)
    env: Mapping[str, str] = field(default_factory=dict)
    data: Mapping[str, str] = field(default_factory=dict)  # hashes of files that its code opens
    overrides: Sequence[str] = ()  # as they were typed
    name: str = ""
    role: str = ""  # tells apart the jobs of one sweep that may have equal configs
    limits: Mapping[int, Limit] = field(default_factory=dict)  # by step
    on_start: Callable[[], None] = lambda: None
    on_end: Callable[[Result | None], None] = lambda result: None

    @property
    def problem_sections(self) -> list[Any]:
        return [self.config["problem"], self.config.get("constraints")]

    @property
    def resumable(self) -> bool:
        """Objects in memory are known only within their `call`, unless they have a fingerprint."""
        return self.folder is not None and "call" not in self.objects

    def describe(self) -> str:
        return " ".join(self.overrides) or self.name


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(Request):
    resolved: dict[str, Any]  # the config, with all that it left open filled in
    inputs: dict[str, str]  # config key → its file's hash
    metric: str  # the main one
    source: str  # a hash of the code that computes it
    key: str  # equal for jobs that compute the same thing
    batch_key: str  # equal for jobs that can share a batch
    batch_limit: int
    is_loop: bool = False

    @property
    def slot(self) -> str:
        """The job's identity within its sweep."""
        return digest([self.key, self.role])


class Outcome(NamedTuple):
    job: Job
    folder: Path | None  # the job's own, unless that disk was full
    result: Result | None = None
    error: str | None = None
    reused: bool = False


class Source(NamedTuple):
    """Makes variants of one request, for a search."""

    # Takes values by their dotted keys, and a trial's number or the name of a subfolder.
    make: Callable[[Mapping[str, Any], int | str], Request]
    fixed: Collection[str] = ()  # the keys that the user has set

    def beside(self, keys: Mapping[str, Any]) -> Source:
        """With these keys fixed too, unless the user has set them."""
        more = {key: value for key, value in keys.items() if key not in self.fixed}
        return Source(lambda own, at: self.make({**more, **own}, at), {*self.fixed, *more})


def is_final(result: Result | None) -> bool:
    """False for a run that was stopped, and so has more to do."""
    return result is not None and (result.status != "interrupted" or "pruned" in result.notes)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:24]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differences(kinds: Sequence[Hashable], settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """For each, what sets it apart from the others of its kind, as in " eta1=0.1 r=0.7"."""
    seen: dict[tuple, set[str]] = defaultdict(set)
    for kind, own in zip(kinds, settings, strict=True):
        for key, value in own.items():
            seen[kind, key].add(repr(value))
    found = []
    for kind, own in zip(kinds, settings, strict=True):
        varying = {k.removesuffix(".name"): v for k, v in own.items() if len(seen[kind, k]) > 1}
        short = [key.rpartition(".")[2] for key in varying]
        keys = [s if short.count(s) == 1 else key for s, key in zip(short, varying, strict=True)]
        values = [f"{v:.6g}" if isinstance(v, float) else str(v)[-40:] for v in varying.values()]
        found.append("".join(f" {key}={value}" for key, value in zip(keys, values, strict=True)))
    return found


def distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again is numbered."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def all_valid(attempts: Sequence[tuple[str, Callable[[], _T]]]) -> list[_T]:
    """Makes each described thing, or raises one error that names every invalid one."""
    made, errors = [], []
    for description, attempt in attempts:
        try:
            made.append(attempt())
        except InputError as error:
            errors.append((description, str(error)))
    if errors and not made and len({error for _, error in errors}) == 1:
        raise InputError(errors[0][1])
    if errors:
        head = f"{len(errors)} of {len(attempts)} jobs are invalid, so none was run:"
        raise InputError(_listing(head, errors))
    return made


def failures(outcomes: Sequence[Outcome]) -> str | None:
    errors = [(outcome.job.describe(), outcome.error) for outcome in outcomes if outcome.error]
    if not errors or len(outcomes) == 1:
        return errors[0][1] if errors else None
    return _listing(f"{len(errors)} of {len(outcomes)} jobs failed:", errors)


def raise_failures(outcomes: Sequence[Outcome]) -> None:
    if message := failures(outcomes):
        raise InputError(message)


def _listing(head: str, errors: Sequence[tuple[str, str]]) -> str:
    return "\n".join([head, *(f"  {what}\n    {why}" for what, why in errors)])
