"""`runs.json`, which says what a sweep's folder holds, and where each named result is."""

import os
from collections.abc import Mapping
from pathlib import Path

from saddlelab.core.errors import InputError
from saddlelab.results.atomic import write_json
from saddlelab.results.files import read_versioned

INDEX = "runs.json"


def write_index(folder: Path, kind: str, places: Mapping[str, Path], run_id: str | None) -> None:
    runs = {name: Path(os.path.relpath(place, folder)).as_posix() for name, place in places.items()}
    write_json(folder / INDEX, {"format": 1, "kind": kind, "runs": runs, "mlflow_run_id": run_id})


def read_index(folder: Path) -> tuple[str, dict[str, Path], str | None]:
    index = read_versioned(folder / INDEX)
    try:
        places = {name: folder / place for name, place in index["runs"].items()}
        return str(index["kind"]), places, index["mlflow_run_id"]
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{folder / INDEX}: damaged: it does not list the runs") from None
