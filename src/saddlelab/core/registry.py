"""Finds the classes of a package by their `name`, so that a new one costs one file."""

import pkgutil
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from saddlelab.core.errors import InputError, check_choice

Entry = TypeVar("Entry")


@cache
def named_classes(package: str) -> dict[str, type]:
    root = import_module(package)
    modules = [root] + [
        import_module(found.name) for found in pkgutil.walk_packages(root.__path__, f"{package}.")
    ]
    return {
        vars(member)["name"]: member
        for module in modules
        for member in list(vars(module).values())
        if isinstance(member, type)
        and member.__module__ == module.__name__
        and isinstance(vars(member).get("name"), str)
    }


def find_class(group: str, name: str) -> Any:
    """The class behind a config choice, such as `find_class("optimizer", "dseg")`."""
    classes = named_classes(f"saddlelab.{group}s")
    check_choice(group, name, classes)
    return classes[name]


def check_kind(group: str, given: Any, kind: type) -> None:
    if not isinstance(given, str | kind):
        hint = f"; give {given.__name__}()" if isinstance(given, type) else ""
        raise InputError(
            f"{group}: must be a name or an instance of {kind.__name__}: {given!r}{hint}"
        )


def nearest_entry(table: Mapping[str, Entry], instance: object) -> Entry | None:
    """What `table` has under the name of its class, or else of the nearest base class."""
    names = (vars(kind).get("name", "") for kind in type(instance).__mro__)
    return next((table[name] for name in names if name in table), None)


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
