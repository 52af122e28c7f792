"""`contest.json`, which has all that a leaderboard was asked, so that it can be held again."""

import logging
import pickle
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from saddlelab.core.errors import InputError, first_line
from saddlelab.lab.portable import keep_inputs
from saddlelab.lab.ranking.pair import Pair, course_of
from saddlelab.lab.recipe_files import CONTEST, OBJECTS
from saddlelab.lab.search.options import Options
from saddlelab.lab.user_code import files_behind_object
from saddlelab.results.atomic import atomic_path, write_json

log = logging.getLogger(__name__)


def write_recipe(
    pairs: Sequence[Pair], options: Options, folder: Path, **flags: bool
) -> list[Path]:
    requests = [pair.source.make({}, 0) for pair in pairs]
    objects = [{k: v for k, v in r.objects.items() if k != "call"} for r in requests]
    drawing = options.custom_search_space
    given = [value for own in objects for value in own.values()] + [*(drawing or ())][:1]
    files = {file for value in given for file in files_behind_object(value)}
    record: dict[str, Any] = {"format": 1, "options": course_of(options), **flags}
    record["options"]["max_failure_rate"] = options.max_failure_rate
    record["pairs"] = [
        {"problem": pair.problem, "method": pair.method, "trials": pair.trials}
        | {"fixed": sorted(pair.source.fixed), "env": request.env}
        | {"config": {k: v for k, v in request.config.items() if k != "tracking"}}
        for pair, request in zip(pairs, requests, strict=True)
    ]
    record["objects"] = bool(given)
    (folder / OBJECTS).unlink(missing_ok=True)
    try:
        if given:
            with atomic_path(folder / OBJECTS) as draft:
                draft.write_bytes(cloudpickle.dumps((objects, drawing)))
    except (pickle.PickleError, TypeError, AttributeError, RuntimeError) as error:
        log.warning("`saddlelab redo` will not work, as pickling failed (%s).", first_line(error))
    write_json(folder / CONTEST, record)
    return [folder / CONTEST, *keep_inputs(requests, folder, files)]


def read_objects(folder: Path, python: str) -> Any:
    """For each pair, and the function of the search space. This runs the user's code."""
    if not (folder / OBJECTS).exists():
        raise InputError(f"{folder}: its Python objects could not be kept; run its script in code/")
    if python.split(".")[:2] != list(platform.python_version_tuple()[:2]):
        raise InputError(f"{folder}: its objects need Python {python}; or run its script in code/")
    try:
        return pickle.loads((folder / OBJECTS).read_bytes())
    except Exception as error:  # of any object's own way to be unpickled
        raise InputError(f"{folder / OBJECTS}: does not load: {first_line(error)}") from None
