"""From Hydra's configs and overrides to a grid of jobs, and to the lab's requests."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import ConfigCompositionException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from saddlelab.cli.arguments import explained, opened, parse
from saddlelab.core.errors import InputError
from saddlelab.credentials import conceal, scrub
from saddlelab.lab.catalogue import choices, keys_of
from saddlelab.lab.job import Request, Source
from saddlelab.lab.process import environment
from saddlelab.results.atomic import write_yaml

if TYPE_CHECKING:
    from saddlelab.report.result import Result

_NUMERIC = re.compile(r"\+{0,2}((?:optimizer|schedule|run)\.\w+)=(-?\d+\.?\d*(?:e[-+]?\d+)?)")
_MAX_JOBS = 100_000


def single_request(config: DictConfig, hydra: Any) -> Request:
    folder = Path(hydra.runtime.output_dir)
    for record in folder.glob(f"{hydra.output_subdir}/*.yaml"):
        record.write_text(scrub(record.read_text(encoding="utf-8")), encoding="utf-8")
    return replace(_request(config, hydra, folder), overrides=list(hydra.overrides.task))


def _request(config: DictConfig, hydra: Any, folder: Path) -> Request:
    """Everything but Hydra's own section, resolved and concealed."""
    env = {name: str(value) for name, value in _plain(hydra.job.env_set, resolve=True).items()}
    with environment(env):
        sections = {str(key): _plain(config[key], resolve=True) for key in config if key != "hydra"}
    return Request(config=conceal(sections), home=Path(hydra.runtime.cwd), folder=folder, env=env)


class _Template(NamedTuple):
    config: DictConfig
    hydra_section: dict[str, Any]
    constant: Request | None  # if no value follows from another; resolving is slower than a trial

    @staticmethod
    def of(config: DictConfig) -> _Template:
        sections = _plain(config, resolve=False)
        hydra = sections.pop("hydra")
        follows = re.search(
            r"\$\{(?!default_experiment:)", repr([sections, hydra["job"]["env_set"]])
        )
        constant = None if follows else _request(config, config.hydra, Path())
        return _Template(config, conceal(hydra), constant)


def _with_numbers(request: Request, numbers: Mapping[str, float], folder: Path) -> Request:
    config = deepcopy(request.config)
    for key, number in numbers.items():
        section, _, name = key.partition(".")
        config[section][name] = number
    return replace(request, config=config, folder=folder)


class Composer:
    """Hydra takes 0.1 s over a config, so jobs that differ in numbers alone share one."""

    def __init__(self, context: HydraContext, master: DictConfig, task: Callable | None) -> None:
        """Given the `task`, it has Hydra's callbacks told of each job. Other launchers do so."""
        self._context, self._master = context, master
        self._task = task if master.hydra.callbacks else None
        self._templates: dict[tuple, _Template] = {}
        self._written = False
        # Read before any job is composed, which makes `${now:…}` the same moment for them all.
        self.folder = Path(master.hydra.runtime.cwd) / master.hydra.sweep.dir

    def request(self, overrides: Sequence[str], place: int | str) -> Request:
        controller = HydraConfig.instance().cfg
        try:
            with explained():
                return self._compose(list(overrides), place)
        finally:
            HydraConfig.instance().cfg = controller

    def source(self, fixed: Sequence[str]) -> Source:
        def make(values: Mapping[str, Any], place: int | str) -> Request:
            return self.request([*fixed, *(opened(f"{k}={v}") for k, v in values.items())], place)

        return Source(make, {override.key_or_group for override in parse(fixed)})

    def _load(self, overrides: list[str]) -> DictConfig:
        """The keys of a user's own problem or optimizer are judged by its signature."""
        load = partial(self._context.config_loader.load_sweep_config, self._master)
        try:
            return load(overrides)
        except ConfigCompositionException as error:
            group = re.match(r"Could not override '(problem|optimizer)\.", str(error))
            if group and "factory" in (config := load(list(map(opened, overrides))))[group[1]]:
                return config
            raise

    def _compose(self, overrides: list[str], place: int | str) -> Request:
        matches = [_NUMERIC.fullmatch(override) for override in overrides]
        shape = tuple(m[1] if m else text for m, text in zip(matches, overrides, strict=True))
        if shape not in self._templates:
            self._templates[shape] = _Template.of(self._load(overrides))
        config, hydra_section, constant = self._templates[shape]
        found = (match.groups() for match in matches if match)
        numbers = {k: int(text) if text.lstrip("-").isdigit() else float(text) for k, text in found}
        job = {"id": str(place), "num": place if isinstance(place, int) else 0}
        if constant and isinstance(place, str) and not self._task:
            request = _with_numbers(constant, numbers, self.folder / place)
        else:
            request = self._resolved(config, numbers, overrides, job, place)
        request, folder = replace(request, overrides=overrides), request.folder
        assert folder
        record = hydra_section | {
            "overrides": hydra_section["overrides"] | {"task": overrides},
            "job": hydra_section["job"] | job,
            "runtime": hydra_section["runtime"] | {"output_dir": str(folder)},
        }
        subdir, own = config.hydra.output_subdir, self._task and deepcopy(config)

        def start() -> None:
            files = {"config": request.config, "hydra": {"hydra": record}, "overrides": overrides}
            with suppress(OSError):  # on a full disk, the result matters more than these
                self._write_master()
                for name, content in files.items() if subdir is not None else ():
                    write_yaml(folder / subdir / f"{name}.yaml", content, scrub)
            if own and self._task:
                self._context.callbacks.on_job_start(config=own, task_function=self._task)

        def end(result: Result | None) -> None:
            if own:
                self._context.callbacks.on_job_end(config=own, job_return=Return(request, result))

        return replace(request, on_start=start, on_end=end)

    def _resolved(
        self, config: DictConfig, numbers: dict, overrides: list[str], job: dict, place: int | str
    ) -> Request:
        HydraConfig.instance().cfg = config  # type: ignore[assignment]  # set_config would copy
        with open_dict(config):
            for key, number in numbers.items():
                OmegaConf.update(config, key, number)
            config.hydra.overrides.task = overrides
            config.hydra.job.update(job)
            folder = self.folder / str(
                config.hydra.sweep.subdir if isinstance(place, int) else place
            )
            config.hydra.runtime.output_dir = str(folder)
        return _request(config, config.hydra, folder)

    def _write_master(self) -> None:
        if not self._written:
            write_yaml(self.folder / "multirun.yaml", _plain(self._master, resolve=False), scrub)
            self._written = True


class Return(JobReturn):
    """Its `cfg` takes 7 ms to build, which is wasted on a sweep that has no callback."""

    def __init__(self, request: Request, result: Result | None) -> None:
        super().__init__(request.overrides, status=JobStatus.COMPLETED)
        del self.cfg
        self._config, self.working_dir = request.config, str(request.folder)
        self.task_name = "saddlelab"
        self.return_value = float(result.mean()[-1]) if result else math.nan

    @cached_property
    def cfg(self) -> DictConfig:  # type: ignore[override]
        return OmegaConf.create(self._config)


def _plain(value: Any, *, resolve: bool) -> Any:
    if not OmegaConf.is_config(value):
        return value
    return OmegaConf.to_container(
        value, resolve=resolve, enum_to_str=True, throw_on_missing=resolve
    )


def expand(params: Any, cases: Any, arguments: list[str], context: HydraContext) -> list[list[str]]:
    """Each job's overrides. A case outranks `params`, and the command line outranks both."""
    parser = OverridesParser.create(config_loader=context.config_loader)  # which `glob` needs
    shared = [f"{key}={value}" for key, value in (params or {}).items()]
    grid: list[list[str]] = []
    for case in cases or [[]]:
        own = case.split() if isinstance(case, str) else case
        overrides = parser.parse_overrides([*shared, *own, *arguments])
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
    chosen = [dict(o.partition("=")[::2] for o in job).get(group, "") for job in grid]
    swept = set(chosen)
    if len(swept) == 1:
        return grid
    owners, users_own = keys_of(group), swept - set(choices(group)) | (swept & {"custom"})

    def applies(override: str, choice: str) -> bool:
        section, _, key = override.lstrip("+").partition("=")[0].partition(".")
        takers = swept & set(owners.get(key, [])) | users_own
        for_all = section != group or key in ("", "field_scale")
        return for_all or choice in takers or not takers  # a key of nobody's is an error

    pairs = zip(grid, chosen, strict=True)
    jobs = dict.fromkeys(tuple(o for o in job if applies(o, choice)) for job, choice in pairs)
    return list(map(list, jobs))
