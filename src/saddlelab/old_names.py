"""Modules under the names that they have in users' pickles of results, models and sets."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "errors": "core.errors",
    "scales": "core.scales",
    "problems.sets": "core.sets",
    "problems.metric": "game.metric",
    "problems.coding": "data.coding",
    "problems.classifier": "problems.tasks.classifier",
    "problems.scorer": "problems.tasks.scorer",
    "readers": "data.readers",
    "readers.account": "data.readers.account",
    "readers.tables": "data.readers.tables",
    "schedules.power": "core.power",
}


class OldNames:
    """An entry for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith("saddlelab.") and name.removeprefix("saddlelab.") in _HOMES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.removeprefix("saddlelab.")]
        sys.modules[module.__name__] = import_module(f"saddlelab.{home}")
