"""All that a leaderboard needs of one method on one problem, and its file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from saddlelab.report.result import Result
from saddlelab.results.bundle import read_bundle, save_bundle

Standing = str | None  # "last", "best" or "untuned" in a suite


@dataclass
class Winner:
    standing: Standing
    keys: dict[str, Any]  # that run it on the fresh seeds
    tuned: dict[str, Any]  # those of them that were searched
    on_edge: list[str]
    errors: list[float]  # on each fresh seed
    by_search: list[float]  # the mean error there of each search's own winner
    result: Result


@dataclass
class Entry:
    objection: str | None = None  # why the method does not apply
    better: str = "lower"
    warning: str | None = None
    budget: int = 0  # the trials of one search
    diverged: float = 0.0  # their share
    winners: list[Winner] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)
    stored: bool = False  # whether it came with the package

    @staticmethod
    def declined(why: Exception) -> "Entry":
        return Entry(str(why).removeprefix("optimizer: "))


def save_entries(path: Path, entries: Mapping[str, Entry], **more: Any) -> None:
    results, plain = dict[str, Result](), {}
    for name, entry in entries.items():
        winners = [replace(winner, result=None) for winner in entry.winners]  # type: ignore[arg-type]
        plain[name] = asdict(replace(entry, winners=winners))
        results |= {f"{name} {winner.standing}": winner.result for winner in entry.winners}
    save_bundle(path, results, {"entries": plain} | more)


def read_entries(path: Path) -> tuple[dict[str, Entry], dict[str, Any]]:
    """With whatever `more` was saved."""
    results, more = read_bundle(path)
    entries = {}
    for name, plain in more.pop("entries").items():
        winners = [
            Winner(**own | {"result": Result(**vars(results[f"{name} {own['standing']}"]))})
            for own in plain["winners"]
        ]
        entries[name] = Entry(**plain | {"winners": winners})
    return entries, more
