"""Hydra's errors, reworded to name the key and what to do."""

import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from saddlelab.core.errors import InputError, suggest
from saddlelab.lab.catalogue import GROUPS, choices, keys_of

_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "slurm", "submitit_slurm": "slurm"}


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
    close = [k for k in known if k.endswith(f".{key.rpartition('.')[2]}")]
    close = close or difflib.get_close_matches(key, known, n=1)
    guess = f"Did you mean {' or '.join(close)}? " if close else ""
    return f"{key}: unknown key. {guess}`saddlelab run --cfg job` shows the keys"
