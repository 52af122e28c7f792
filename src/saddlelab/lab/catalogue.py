"""The configs and sweeps that ship in the package."""

from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).parents[1]
GROUPS = ("problem", "optimizer", "schedule")


def shipped(group: str) -> dict[str, Path]:
    folder = ROOT / "sweeps" if group == "sweep" else ROOT / "conf" / group
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_yaml(path: Path) -> Any:
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def keys_of(section: str) -> dict[str, list[str]]:
    """Each key of a section, with the choices that have it."""
    if section not in GROUPS:
        return {key: [] for key in read_yaml(ROOT / "conf" / "config.yaml").get(section, {})}
    keys: dict[str, list[str]] = {}
    for name, path in shipped(section).items():
        content = read_yaml(path)
        for key in content.get(section, content):
            keys.setdefault(key, []).append(name)
    return keys


def listing() -> str:
    """Every choice, described by the first comment in its file."""
    blocks = []
    for group in (*GROUPS, "sweep"):
        lines = [f"{group}s"]
        for name, path in shipped(group).items():
            text = path.read_text(encoding="utf-8").removeprefix("# @package _global_\n")
            lines.append(f"  {name:<20}{text.splitlines()[0].removeprefix('# ')}")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)
