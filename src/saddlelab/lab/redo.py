"""`saddlelab redo`: holds a leaderboard again, from nothing but its folder."""

import logging
import math
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

from saddlelab.core.errors import InputError
from saddlelab.credentials import conceal
from saddlelab.lab.api import sampler_of, variant
from saddlelab.lab.job import Request, Source
from saddlelab.lab.portable import versions, with_kept_files
from saddlelab.lab.ranking.contest import hold_contest
from saddlelab.lab.ranking.pair import Pair
from saddlelab.lab.ranking.recipe import read_objects
from saddlelab.lab.recipe_files import CODE, CONTEST, ENVIRONMENT, copy_recipe
from saddlelab.lab.search.options import Options
from saddlelab.lab.session import Session
from saddlelab.lab.user_code import offer_imports
from saddlelab.report.leaderboard import FORMAT, STANDINGS, Leaderboard
from saddlelab.results.files import read_versioned
from saddlelab.tracking.location import default_experiment, sqlite_uri, tracking_uri

log = logging.getLogger(__name__)


def redo(folder: Path, out: Path) -> tuple[Leaderboard, Session, str]:
    """With a line on how it compares with the first time."""
    folder, out = folder.expanduser().absolute(), out.expanduser().absolute()
    if not (folder / CONTEST).exists():
        raise InputError(f"{folder}: has no {CONTEST}, so it is no leaderboard that can be redone")
    if out.resolve() == folder.resolve():
        raise InputError("--out: must be another folder, so that the first results are kept")
    record, kept = read_versioned(folder / CONTEST), read_versioned(folder / ENVIRONMENT)
    before = read_versioned(folder / STANDINGS, FORMAT)["rows"]
    for name, now in versions().items():
        if (then := kept["versions"].get(name)) != now:
            log.warning("It ran on %s %s, and this is %s.", name, then, now)
    (home := out / kept["home"]).mkdir(parents=True, exist_ok=True)
    copy_recipe(folder, out)
    tracking = {"uri": conceal(tracking_uri(None, Path.cwd())), "experiment": default_experiment()}
    given = record["options"] | {"storage": sqlite_uri(Path.cwd() / "optuna.db")}
    objects, drawing = [dict[str, Any]()] * len(record["pairs"]), None
    with chdir(home):
        if record["objects"]:
            for place in (home, *sorted({file.parent for file in (out / CODE).rglob("*.py")})):
                offer_imports(place)
            objects, drawing = read_objects(folder, kept["versions"]["python"])
        pairs = []
        for own, held in zip(record["pairs"], objects, strict=True):
            config = with_kept_files(own["config"], out, None) | {"tracking": tracking}
            held = held and held | {"call": str(out)}
            base = Request(config=config, home=home, folder=out, objects=held, env=own["env"])
            source = Source(partial(variant, base, {}), own["fixed"])
            pairs.append(Pair(own["problem"], own["method"], source, own["trials"]))
        del given["code"]
        given |= {"sampler": sampler_of(given["sampler"]), "custom_search_space": drawing}
        flags, session = {key: record[key] for key in ("suite", "rivals")}, Session(out)
        board = hold_contest(pairs, Options(**given), session, **flags)
    return board, session, _compared(before, board.rows)


def _compared(before: list[dict[str, Any]], now: list[dict[str, Any]]) -> str:
    first, second = (
        {(r["standing"], r["problem"], r["method"]): r["error"] for r in rows if r["trials"]}
        for rows in (before, now)
    )

    def same(a: float | None, b: float | None) -> bool:
        return a == b or (a is not None and b is not None and math.isclose(a, b, rel_tol=1e-3))

    count = sum(key in second and same(error, second[key]) for key, error in first.items())
    return f"{count} of the {len(first)} errors are as they were the first time, to three digits."
