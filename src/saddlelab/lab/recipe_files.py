"""The files with which a folder can be run again elsewhere."""

import shutil
from pathlib import Path

CONTEST, OBJECTS, ENVIRONMENT, CODE = "contest.json", "objects.pickle", "environment.json", "code"


def copy_recipe(source: Path, folder: Path) -> list[Path]:
    """Whatever `source` has of them."""
    if not source.is_dir() or source.resolve() == folder.resolve():
        return []
    if (source / CODE).is_dir():
        shutil.copytree(source / CODE, folder / CODE, dirs_exist_ok=True)
    names = [name for name in (CONTEST, OBJECTS, ENVIRONMENT) if (source / name).is_file()]
    return [Path(shutil.copyfile(source / name, folder / name)) for name in names]
