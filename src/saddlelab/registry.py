"""Finds the classes of a package by their `name`, so that a new one costs one file."""

import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from saddlelab.errors import check_choice


@cache
def named_classes(package: str) -> dict[str, type]:
    root = import_module(package)
    modules = [root] + [
        import_module(f"{package}.{found.name}")
        for found in pkgutil.iter_modules(getattr(root, "__path__", []))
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
