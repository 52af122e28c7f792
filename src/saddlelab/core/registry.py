"""Finds methods, problems and schedules by name: our own, and those that other packages add."""

import inspect
import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from saddlelab.core.errors import InputError, check_choice, first_line


@cache
def named_classes(package: str) -> dict[str, type]:
    """A package's own. So a new one costs one file."""
    root = import_module(package)
    modules = [import_module(m.name) for m in pkgutil.walk_packages(root.__path__, f"{package}.")]
    members = [
        v for m in modules for v in vars(m).values() if getattr(v, "__module__", "") == m.__name__
    ]
    classes = (
        v for v in (*vars(root).values(), *members) if isinstance(v, type) and "name" in vars(v)
    )
    return {vars(kind)["name"]: kind for kind in classes if not inspect.isabstract(kind)}


@cache
def plugins(group: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"saddlelab.{group}s")}


def find_class(group: str, name: str) -> Any:
    """The class behind a config choice, such as `find_class("optimizer", "dseg")`."""
    if name in (classes := named_classes(f"saddlelab.{group}s")):
        return classes[name]
    check_choice(group, name, {*classes, *plugins(group)})
    entry = plugins(group)[name]
    try:
        kind = entry.load()
    except Exception as error:
        raise InputError(
            f"{group}: {name} ({entry.value}) does not load: {first_line(error)}"
        ) from error
    if not isinstance(kind, type) or vars(kind).get("name", name) not in (name, kind.__name__):
        raise InputError(
            f"{group}: {entry.value} must be a class, with no other `name` than {name!r}"
        )
    kind.name = name  # type: ignore[attr-defined]
    return kind


def check_kind(group: str, given: Any, kind: type) -> None:
    if not isinstance(given, str | kind):
        hint = f"; give {given.__name__}()" if isinstance(given, type) else ""
        raise InputError(
            f"{group}: must be a name or an instance of {kind.__name__}: {given!r}{hint}"
        )


def public_classes(package: str) -> dict[str, type]:
    """The named classes, by the names that Python knows them by."""
    return {member.__name__: member for member in named_classes(package).values()}


def lazy_attribute(package: str, attribute: str, classes: Callable[[], dict[str, type]]) -> Any:
    """The body of a package's `__getattr__`. Asking for a submodule imports nothing else."""
    if attribute == "__all__":
        return sorted(classes())
    if attribute[:1].isupper() and attribute in classes():
        return classes()[attribute]
    raise AttributeError(f"module {package!r} has no attribute {attribute!r}")
