"""The suites' results for the built-in methods, which ship in `rivals/` with a file for each game.

An entry's key covers the configs, the budget, and the code that defines its numbers. It leaves out
the back ends, which are held to the reference as they run.
"""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from saddlelab.core.registry import find_class
from saddlelab.lab.build import make_plan
from saddlelab.lab.catalogue import ROOT, shipped
from saddlelab.lab.job import Job, Request, digest
from saddlelab.lab.ranking.entry import Entry, read_entries
from saddlelab.lab.ranking.pair import course_of
from saddlelab.lab.ranking.suites import GAMES
from saddlelab.lab.ranking.tuning import Work
from saddlelab.lab.search.options import Options
from saddlelab.lab.source_hash import definition_hash
from saddlelab.report.result import Result
from saddlelab.tracking.records import flatten

FOLDER = ROOT / "rivals"
_MOST_COORDINATES = 64  # of the points that are kept
_YARDSTICK = "dseg"


def file_of(game: str) -> Path:
    return FOLDER / f"{game}.zip"


def entries_of(game: str) -> dict[str, Entry]:
    """By `key_of`."""
    return read_entries(file_of(game))[0] if game in GAMES and file_of(game).exists() else {}


def is_built_in(request: Request, group: str) -> bool:
    section = request.config[group]
    own = group in request.objects or "factory" in section
    return not own and section.get("name") in shipped(group)


def key_of(request: Request, fixed: Collection[str], options: Options) -> str | None:
    """None for what cannot have been stored."""
    if request.objects or not all(is_built_in(request, g) for g in ("problem", "optimizer")):
        return None
    config = request.config
    kinds = [find_class(group, config[group]["name"]) for group in ("problem", "optimizer")]
    run = asdict(make_plan(request)) | {"steps": None}
    sections = [
        flatten(config[name]) for name in ("problem", "constraints", "optimizer", "schedule")
    ]
    course = course_of(options)
    return digest([sections, run, held(fixed), request.env, course, definition_hash(*kinds)])


def held(fixed: Collection[str]) -> list[str]:
    """The method's settings that a search must leave alone."""
    return sorted(key for key in fixed if key.startswith(("optimizer.", "schedule.")))


def slimmed(entry: Entry) -> Entry:
    """With its ranks' numbers whole, and of its runs the main output alone, in single precision."""

    def slim(result: Result) -> Result:
        output, small = result.main_output, lambda x: np.asarray(x, np.float32)
        points = {k: small(x) for k, x in result.points.items() if x.shape[1] <= _MOST_COORDINATES}
        with np.errstate(over="ignore"):
            curves = {output: {k: small(v) for k, v in result.curves[output].items()}}
        notes = {k: v for k, v in result.notes.items() if k in ("traits", "backend", "players")}
        if "floor" in result.notes:
            notes["floor"] = [float(f"{value:.5g}") for value in result.notes["floor"]]
        kept: dict[str, Any] = {"points": {k: x for k, x in points.items() if k == output}}
        kept |= {"config": {k: v for k, v in result.config.items() if k != "tracking"}}
        kept |= {"step_seconds": small(result.seconds), "notes": notes | {"stored": True}}
        return replace(result, curves=curves, buffers={}, **kept)

    winners = [replace(winner, result=slim(winner.result)) for winner in entry.winners]
    return replace(entry, winners=winners, trials=[], stored=True)


@dataclass
class Pace:
    """Runs one stored result again, to bring a game's stored times to this machine's."""

    base: Job
    entries: list[Entry]
    seconds: float
    size, budget, done = 0, 0, 0

    @staticmethod
    def yardstick(entries: Collection[Entry]) -> Result:
        results = [winner.result for entry in entries for winner in entry.winners]
        sound = [result for result in results if result.status == "finished"]
        return max(sound, key=lambda result: result.config["optimizer"]["name"] == _YARDSTICK)

    def work(self) -> Work[float]:
        ((_, _, result, *_),) = yield [self.base]
        return result.seconds[-1] / self.seconds if result else np.nan

    def apply(self, factor: float) -> None:
        for result in (winner.result for entry in self.entries for winner in entry.winners):
            result.step_seconds = factor * result.seconds.astype(float)
            result.engine_seconds *= factor
