"""From a multirun's overrides to those of each job."""

import itertools
import math
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import HydraContext

from saddlelab.core.errors import InputError
from saddlelab.lab.catalogue import choices, keys_of

_MAX_JOBS = 100_000


def expand(params: Any, cases: Any, arguments: list[str], context: HydraContext) -> list[list[str]]:
    """Each job's overrides. A case outranks `params`, and the command line outranks both."""
    parser = OverridesParser.create(config_loader=context.config_loader)  # which `glob` needs
    shared = [f"{key}={value}" for key, value in (params or {}).items()]
    grid: list[list[str]] = []
    for case in cases or [[]]:
        overrides = parser.parse_overrides(
            [*shared, *(case.split() if isinstance(case, str) else case), *arguments]
        )
        columns = {o.get_key_element().removeprefix("++"): o for o in overrides}
        values = [_values(override) for override in columns.values()]
        if not 0 < math.prod(map(len, values)) <= _MAX_JOBS:
            raise InputError(f"A grid must have from 1 to {_MAX_JOBS:,} jobs")
        grid += map(list, itertools.product(*values))
    for group in ("problem", "optimizer"):
        grid = _with_own_keys(grid, group)
    return grid


def _values(override: Any) -> list[str]:
    if override.is_interval_sweep():
        raise InputError(f"{override.input_line}: an interval needs hydra/sweeper=optuna")
    if not override.is_sweep_override():
        return [f"{override.get_key_element()}={override.get_value_element_as_str()}"]
    texts = itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1)
    return [f"{override.get_key_element()}={text}" for text in texts]


def _with_own_keys(grid: list[list[str]], group: str) -> list[list[str]]:
    """In `optimizer=dseg,anchored optimizer.r=0.6,0.7`, DSEG lacks the key, and runs once."""
    chosen = [
        next((o.partition("=")[2] for o in job if o.startswith(f"{group}=")), "") for job in grid
    ]
    swept = set(chosen)
    if len(swept) == 1:
        return grid
    owners, users_own = keys_of(group), swept - set(choices(group)) | (swept & {"custom"})

    def applies(override: str, choice: str) -> bool:
        section, _, key = override.lstrip("+").partition("=")[0].partition(".")
        takers = swept & set(owners.get(key, [])) | users_own
        for_all = section != group or key in ("", "field_scale")
        return for_all or choice in takers or not takers  # a key of nobody's is an error

    jobs = (
        tuple(o for o in job if applies(o, choice))
        for job, choice in zip(grid, chosen, strict=True)
    )
    return [list(job) for job in dict.fromkeys(jobs)]
