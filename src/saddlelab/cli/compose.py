"""From Hydra's configs and overrides to the lab's requests."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import ConfigCompositionException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from saddlelab.cli.arguments import opened, parse
from saddlelab.cli.messages import explained
from saddlelab.credentials import conceal, scrub
from saddlelab.lab.job import Request, Source
from saddlelab.lab.user_code import environment
from saddlelab.results.atomic import write_yaml

if TYPE_CHECKING:
    from saddlelab.report.result import Result

_NUMERIC = re.compile(r"\+{0,2}((?:optimizer|schedule)\.\w+)=(-?\d+\.?\d*(?:e[-+]?\d+)?)")


def single_request(config: DictConfig, hydra: Any) -> Request:
    folder = Path(hydra.runtime.output_dir)
    for record in folder.glob(f"{hydra.output_subdir}/*.yaml"):
        record.write_text(scrub(record.read_text(encoding="utf-8")), encoding="utf-8")
    return _request(config, hydra, folder)


def _request(config: DictConfig, hydra: Any, folder: Path) -> Request:
    """Everything but Hydra's own section, resolved and concealed."""
    env = variables(hydra)
    with environment(env):
        sections = {str(key): _plain(config[key], resolve=True) for key in config if key != "hydra"}
    return Request(config=conceal(sections), home=Path(hydra.runtime.cwd), folder=folder, env=env)


def variables(hydra: Any) -> dict[str, str]:
    return {name: str(value) for name, value in _plain(hydra.job.env_set, resolve=True).items()}


class Composer:
    """Hydra takes 0.1 s over a config, so jobs that differ in numbers alone share one."""

    def __init__(self, context: HydraContext, master: DictConfig, task: Callable | None) -> None:
        """Given the `task`, it has Hydra's callbacks told of each job. Other launchers do so."""
        self._context, self._master = context, master
        self._task = task if master.hydra.callbacks else None
        self._templates: dict[tuple, tuple[DictConfig, dict[str, Any]]] = {}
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
            composed = self._load(overrides)
            self._templates[shape] = composed, conceal(_plain(composed.hydra, resolve=False))
        config, hydra_section = self._templates[shape]
        HydraConfig.instance().cfg = config  # type: ignore[assignment]  # set_config would copy
        with open_dict(config):
            for key, text in (match.groups() for match in matches if match):
                number = int(text) if text.lstrip("-").isdigit() else float(text)
                OmegaConf.update(config, key, number)
            config.hydra.overrides.task = overrides
            config.hydra.job.id = str(place)
            config.hydra.job.num = place if isinstance(place, int) else 0
            folder = self.folder / str(
                config.hydra.sweep.subdir if isinstance(place, int) else place
            )
            config.hydra.runtime.output_dir = str(folder)
        request = replace(_request(config, config.hydra, folder), overrides=overrides)
        record = hydra_section | {
            "overrides": hydra_section["overrides"] | {"task": overrides},
            "job": hydra_section["job"] | {"id": str(place), "num": config.hydra.job.num},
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
