"""The choices of each config group: the files that ship in the package, and plugins' classes."""

import inspect
import logging
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from saddlelab.core.errors import InputError
from saddlelab.core.registry import find_class, plugins

log = logging.getLogger(__name__)

ROOT = Path(__file__).parents[1]
GROUPS = ("problem", "optimizer", "schedule")


class Plugin(NamedTuple):
    summary: str
    sections: dict[str, Any]


@cache
def shipped(group: str) -> dict[str, Path]:
    folder = ROOT / "sweeps" if group == "sweep" else ROOT / "conf" / group
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


@cache
def added(group: str) -> dict[str, Plugin]:
    """By other packages. A class's config is its arguments, with their defaults."""
    found = {}
    for name, entry in plugins(group).items() if "custom" in shipped(group) else ():
        try:
            if name in shipped(group):
                raise InputError(f"{group}: {name} is saddlelab's own; {entry.value} is left out")
            kind = find_class(group, name)
        except InputError as error:
            log.warning("%s", error)
            continue
        summary = vars(kind).get("__doc__") or entry.value
        parameters = inspect.signature(with_declared_settings(kind)).parameters
        defaults = {key: parameter.default for key, parameter in parameters.items()}
        plain = {k: v for k, v in defaults.items() if isinstance(v, int | float | str | None)}
        sections = sections_of(group, "custom") | {group: {"name": name} | plain}
        found[name] = Plugin(summary.strip().splitlines()[0], sections)
    return found


def with_declared_settings(kind: Any) -> Any:
    """A class may declare them without the decorator."""
    if inspect.isclass(kind) and "__init__" not in vars(kind) and inspect.get_annotations(kind):
        dataclass(frozen=True)(kind)
    return kind


def choices(group: str) -> list[str]:
    return [*shipped(group), *added(group)]


def read_yaml(path: Path) -> Any:
    return yaml.load(
        path.read_text(encoding="utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    )


def sections_of(group: str, name: str) -> dict[str, Any]:
    """What this choice sets: its own section, and perhaps keys of others."""
    if name not in shipped(group):
        return {key: dict(section) for key, section in added(group)[name].sections.items()}
    content = read_yaml(shipped(group)[name])
    return content if group in content else {group: content}


def keys_of(section: str) -> dict[str, list[str]]:
    """Each key of a section, with the choices that have it."""
    if section not in GROUPS:
        return {key: [] for key in read_yaml(ROOT / "conf" / "config.yaml").get(section, {})}
    keys: dict[str, list[str]] = {}
    for name in choices(section):
        for key in sections_of(section, name)[section]:
            keys.setdefault(key, []).append(name)
    return keys


def summary_of(path: Path) -> str:
    """A config file's first comment."""
    text = path.read_text(encoding="utf-8").removeprefix("# @package _global_\n")
    return text.splitlines()[0].removeprefix("# ")


def listing() -> str:
    """Every choice, described by the first comment in its file, or by its class's docstring."""
    blocks = []
    for group in (*GROUPS, "sweep"):
        lines = [f"{group}s"]
        lines += [f"  {name:<20}{summary_of(path)}" for name, path in shipped(group).items()]
        lines += [f"  {name:<19} {plugin.summary}" for name, plugin in added(group).items()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)
