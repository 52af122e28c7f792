"""Prepares what the user typed for Hydra, and rewords Hydra's errors to name the key."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from saddlelab.data.readers.options import KEYS as FILE_KEYS
from saddlelab.lab.catalogue import GROUPS, choices, keys_of, shipped
from saddlelab.lab.recipe_files import ENVIRONMENT

_ASSIGNMENT = re.compile(r"(\+{0,2}[\w.@/]+)=(.*)", re.S)
# Each of these may bring in a problem or an optimizer of the user's own.
_MAY_BE_CUSTOM = re.compile(
    r"(problem|optimizer)=.*custom|\+*(problem|optimizer)\.factory=|--config-|-c[dpn]$|"
    r"\+*hydra\.(searchpath|sweeper\.(params|cases))|\+sweep="
)
_INSPECTING = ("--cfg", "-c", "--info", "-i", "--help", "-h")
_SWEEP_SYNTAX = re.compile(r"[\[{]|(choice|range|interval|tag|glob|sort|shuffle|int|float)\(")
_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "slurm", "submitit_slurm": "slurm"}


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
    whole = ", " in value or value == "," or Path(value).exists()
    return f"{key}={','.join(quoted(part) for part in ([value] if whole else value.split(',')))}"


def opened(argument: str) -> str:
    """Lets a problem or an optimizer take a key that its YAML lacks. Its signature judges it."""
    return f"++{argument}" if re.match(r"(problem|optimizer)\.\w+=", argument) else argument


def open_keys(arguments: list[str]) -> list[str]:
    """Opens the keys that Hydra, looking at one default choice, would refuse too early."""
    ours = {f"+sweep={quoted(name)}" for name in shipped("sweep")}
    if any(_MAY_BE_CUSTOM.match(argument) for argument in set(arguments) - ours):
        return [opened(argument) for argument in arguments]
    known = tuple(f"problem.{key}=" for key in FILE_KEYS)  # any problem's, and in no YAML
    if {"-m", "--multirun"} & set(arguments):
        known += tuple(f"{g}.{key}=" for g in ("problem", "optimizer") for key in keys_of(g))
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
        from saddlelab.lab.portable import with_kept_files

        names = {g: content[g].get("name") for g in GROUPS if isinstance(content.get(g), dict)}
        content["defaults"] = [{f"override /{g}": name} for g, name in names.items() if name]
        if kept := [own for own in path.absolute().parents[:4] if (own / ENVIRONMENT).exists()]:
            content = with_kept_files(content, kept[0], Path.cwd())  # type: ignore[arg-type]
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    name += "_file" * (name in shipped("sweep") and name_or_path != name)
    ConfigStore.instance().store(
        name, conceal(content), group="sweep", package="_global_", replace=True
    )
    return f"+sweep={quoted(name)}"


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from None


def _explain(error: BaseException) -> str:
    text = str(error).split("\nConfig search path")[0].strip()
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(unknown[1])
    if missing := re.search(r"Could not find '([\w/]+)/([^']+)'", text):
        group, choice = missing.groups()
        if group in GROUPS:
            return f"{group}: unknown value {choice!r}. {suggest(choice, choices(group))}"
        if group == "hydra/launcher" and choice in _EXTRAS:
            return f"{group}: {choice} is not installed; install saddlelab[{_EXTRAS[choice]}]"
    if "whitelist" in text and (target := re.search(r"'([\w.]+\.\w+)'", text)):
        return (
            f"{target[1]}: a config may not run code by itself. If you trust it, add "
            f"--allow {target[1]} to the command"
        )
    cause = str(error.__cause__ or "").strip().splitlines()[:1]
    return "\n".join([text, *(line for line in cause if line not in text)])


def _unknown_key(key: str) -> str:
    section, _, name = key.partition(".")
    keys = keys_of(section) if section not in ("hydra", "defaults") else {}
    if keys.get(name):
        owners = ", ".join(keys[name])
        return f"{key}: this {section} has no such key. It belongs to {section}={owners}"
    sections = (*GROUPS, "constraints", "run", "tracking")
    known = [*GROUPS, *(f"{s}.{k}" for s in sections for k in keys_of(s))]
    known += [f"problem.{option}" for option in FILE_KEYS]
    close = [k for k in known if k.endswith(f".{key.rpartition('.')[2]}")]
    close = close or difflib.get_close_matches(key, known, n=1)
    guess = f"Did you mean {' or '.join(close)}? " if close else ""
    return f"{key}: unknown key. {guess}`saddlelab run --cfg job` shows the keys"
