"""Prepares what the user typed for Hydra, whose grammar is stricter than a shell's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from saddlelab.core.errors import InputError, suggest
from saddlelab.credentials import conceal
from saddlelab.lab.catalogue import GROUPS, keys_of, shipped

_ASSIGNMENT = re.compile(r"(\+{0,2}[\w.@/]+)=(.*)", re.S)
# Each of these may bring in a problem or an optimizer of the user's own.
_MAY_BE_CUSTOM = re.compile(
    r"(problem|optimizer)=.*custom|\+*(problem|optimizer)\.factory=|--config-|-c[dpn]$|"
    r"\+*hydra\.(searchpath|sweeper\.(params|cases))|\+sweep="
)
_INSPECTING = ("--cfg", "-c", "--info", "-i", "--help", "-h")
_SWEEP_SYNTAX = re.compile(r"[\[{]|(choice|range|interval|tag|glob|sort|shuffle|int|float)\(")


def parse(overrides: Sequence[str]) -> list[Any]:
    return OverridesParser.create().parse_overrides(list(overrides))


def is_inspecting(arguments: Sequence[str]) -> bool:
    return any(word.partition("=")[0] in _INSPECTING for word in arguments)


def quoted(text: str) -> str:
    """`text` as one string in Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def prepare(argument: str) -> str:
    """Conceals a URI's credentials, and quotes text such as `my données (2).csv`."""
    assignment = _ASSIGNMENT.fullmatch(argument)
    if not assignment:
        return argument
    key, value = assignment.groups()
    if "://" in value and "${" not in value:
        bare = value[1:-1] if value[0] in "'\"" and value[-1] == value[0] else value
        return f"{key}={quoted(conceal(bare))}"
    if _parses(argument) or _SWEEP_SYNTAX.match(value):
        return argument
    # A comma still makes a sweep, unless it is part of a sentence or of a file's name.
    whole = ", " in value or Path(value).exists()
    return f"{key}={','.join(quoted(part) for part in ([value] if whole else value.split(',')))}"


def opened(argument: str) -> str:
    """Lets a problem or an optimizer take a key that its YAML lacks. Its signature judges it."""
    return f"++{argument}" if re.match(r"(problem|optimizer)\.\w+=", argument) else argument


def open_keys(arguments: list[str]) -> list[str]:
    """Opens the keys that Hydra, looking at one default choice, would refuse too early."""
    ours = {f"+sweep={quoted(name)}" for name in shipped("sweep")}
    if any(_MAY_BE_CUSTOM.match(argument) for argument in set(arguments) - ours):
        return [opened(argument) for argument in arguments]
    if not {"-m", "--multirun"} & set(arguments):
        return arguments
    known = tuple(f"{g}.{key}=" for g in ("problem", "optimizer") for key in keys_of(g))
    return [opened(argument) if argument.startswith(known) else argument for argument in arguments]


def _parses(argument: str) -> bool:
    try:
        parse([argument])
    except HydraException:
        return False
    return True


def sweep_override(name_or_path: str) -> str:
    """Makes a sweep file known to Hydra, and returns the override that selects it."""
    path = shipped("sweep").get(name_or_path, Path(name_or_path))
    if not path.is_file():
        advice = suggest(name_or_path, shipped("sweep"))
        raise InputError(f"sweep: {name_or_path!r} is neither a file nor a sweep's name. {advice}")
    try:
        # From bytes, YAML finds the encoding and drops a byte order mark.
        with path.open("rb") as file:
            content = OmegaConf.to_container(OmegaConf.load(file))
    except yaml.reader.ReaderError:
        raise InputError(f"sweep: {path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise InputError(f"sweep: {path} is not valid YAML: {error}") from None
    if not isinstance(content, dict) or not content:
        raise InputError(f"sweep: {path} must hold config keys, such as hydra.sweeper.params")
    if "defaults" not in content:  # a whole config, such as a search's best_config.yaml
        names = {g: content[g].get("name") for g in GROUPS if isinstance(content.get(g), dict)}
        content["defaults"] = [{f"override /{g}": name} for g, name in names.items() if name]
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    name += "_file" * (name in shipped("sweep") and name_or_path != name)
    ConfigStore.instance().store(
        name, conceal(content), group="sweep", package="_global_", replace=True
    )
    return f"+sweep={quoted(name)}"
