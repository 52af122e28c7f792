"""Makes requests from names and objects, with the configs that the command line would use."""

import json
import pkgutil
import uuid
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution

from saddlelab.core.errors import InputError, check_choice
from saddlelab.core.problem import Problem
from saddlelab.core.registry import check_kind, find_class, named_classes
from saddlelab.engine.settings import settings_of, with_values
from saddlelab.lab.catalogue import ROOT, read_yaml, sections_of, shipped
from saddlelab.lab.checker import PLAIN
from saddlelab.lab.job import Request, Source, differences, distinct
from saddlelab.lab.search.options import Sampler
from saddlelab.lab.search.ranges import Range, meaning, parse
from saddlelab.optimizers.base import Optimizer
from saddlelab.schedules import Schedule
from saddlelab.tracking.location import default_experiment
from saddlelab.tracking.records import flatten

_KINDS = {"problem": Problem, "optimizer": Optimizer, "schedule": Schedule}
_SAMPLERS = {
    "tpe": "TPE",
    "cmaes": "CmaEs",
    "gp": "GP",
    "qmc": "QMC",
    "random": "Random",
    "grid": "Grid",
}


class Call:
    """One call of `solve`, `compare`, `tune` or `leaderboard`."""

    def __init__(self, track: bool, run: Mapping[str, Any], under: str = "multirun") -> None:
        if not isinstance(track, bool):
            raise InputError(f"track: must be True or False, not {track!r}")
        self._run = {key: _plain(value) for key, value in run.items()}
        for key in {"dtype", "device"} & self._run.keys():
            self._run[key] = run[key] and str(run[key]).removeprefix("torch.")
        self._id, self._home = uuid.uuid4().hex, Path.cwd()
        now = datetime.now().strftime("%Y-%m-%d/%H-%M-%S-%f")
        self.folder = self._home / under / now if track else None

    def source(self, problem: Any, method: Any, fixed: Mapping[str, Any] = {}) -> Source:
        """`method` is an optimizer and its schedule."""
        config = read_yaml(ROOT / "conf" / "config.yaml")
        del config["defaults"], config["hydra"]
        objects: dict[str, Any] = {}
        for group, given in zip(_KINDS, (problem, *method), strict=True):
            sections, own = _sections(group, given)
            config |= {key: config.get(key, {}) | section for key, section in sections.items()}
            objects |= {} if own is None else {group: own, "call": self._id}
        config["run"] |= self._run
        config["tracking"] |= {"enabled": bool(self.folder), "experiment": default_experiment()}
        base = Request(config=config, home=self._home, objects=objects)
        return Source(partial(self._variant, base, fixed), {*fixed, *flatten(self._run, "run.")})

    def _variant(
        self, base: Request, fixed: Mapping[str, Any], values: Mapping[str, Any], place: int | str
    ) -> Request:
        config = deepcopy(base.config)
        for key, value in {**fixed, **values}.items():
            section, _, name = key.partition(".")
            if section not in config or not name:
                raise InputError(f"{key}: must be a key such as schedule.eta1 or optimizer.beta1")
            config[section][name] = _plain(meaning(value))
        return replace(base, config=config, folder=self.folder and self.folder / str(place))


def _sections(group: str, given: Any) -> tuple[dict[str, Any], Any]:
    """Its part of the config, and the object itself if that part cannot describe it."""
    check_kind(group, given, _KINDS[group])
    if isinstance(given, str):
        find_class(group, given)
        return sections_of(group, given), None
    name = getattr(given, "name", type(given).__name__)
    if group == "problem":
        return {group: {"name": name}, "run": {"dtype": None}}, given
    if named_classes(f"saddlelab.{group}s").get(name) is type(given):
        settings = {key: _plain(value) for key, value in vars(given).items()}
        sections = sections_of(group, name)
        return sections | {group: sections[group] | settings}, None
    if group == "schedule":
        return {group: {"name": name} | {k: _plain(v) for k, v in vars(given).items()}}, given
    return {group: {"name": name}}, with_values(given, _settings(given))


def _settings(given: Any) -> dict[str, Any]:
    """Those of a user's class that is no dataclass may be attributes of the class."""
    declared = {
        key: value
        for kind in reversed(type(given).__mro__)
        for key, value in vars(kind).items()
        if isinstance(value, int | float)
        and not key.startswith("_")
        and not hasattr(Optimizer, key)
    }
    return declared | settings_of(given)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def labelled_problems(problems: Any) -> dict[str, Any]:
    given = _by_label("problems", problems, lambda problem: {"problem": problem})
    return {label: parts["problem"] for label, parts in given.items()}


def labelled_methods(optimizers: Any, schedule: Any) -> dict[str, tuple[Any, Any]]:
    """Each optimizer with its schedule: the one that it came paired with, or else `schedule`."""

    def paired(one: Any) -> dict[str, Any]:
        pair = one if isinstance(one, tuple) and len(one) == 2 else (one, schedule)
        return dict(zip(("optimizer", "schedule"), pair, strict=True))

    if isinstance(optimizers, tuple) and len(optimizers) == 2:
        last = optimizers[1]
        if isinstance(last, Schedule) or (isinstance(last, str) and last in shipped("schedule")):
            optimizers = [optimizers]
    given = _by_label("optimizers", optimizers, paired)
    return {label: (parts["optimizer"], parts["schedule"]) for label, parts in given.items()}


def _by_label(key: str, several: Any, parts_of: Any) -> dict[str, dict[str, Any]]:
    """A list is labelled by its names, and by the settings that tell equal names apart."""
    several = [several] if isinstance(several, str) or not np.iterable(several) else several
    members = [
        parts_of(one) for one in (several.values() if isinstance(several, Mapping) else several)
    ]
    if not members:
        raise InputError(f"{key}: there are none")
    names, settings = [], []
    for parts in members:
        sections = {group: _sections(group, given)[0][group] for group, given in parts.items()}
        if isinstance(own := parts.get("optimizer"), Optimizer):
            sections["optimizer"] |= {
                k: v for k, v in _settings(own).items() if isinstance(v, PLAIN)
            }
        names.append(next(iter(sections.values()))["name"])
        settings.append(flatten(sections))
    labels = map(str.__add__, names, differences(names, settings))
    chosen = map(str, several) if isinstance(several, Mapping) else labels
    return dict(zip(distinct(chosen), members, strict=True))


def split_space(space: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys that have a range, and those that are fixed."""
    ranges, fixed = {}, {}
    for key, given in space.items():
        if isinstance(given, tuple):
            raise InputError(f"{key}: give a list of choices, or text such as 'interval{given}'")
        try:
            if isinstance(given, list | range | np.ndarray):
                given = CategoricalDistribution([_as_choice(_plain(value)) for value in given])
            value = parse(given) if isinstance(given, str) else given
        except ValueError as error:
            raise InputError(f"{key}={given}: {error}") from None
        if isinstance(value, Range):
            ranges[key] = given
        else:
            fixed[key] = value
    return ranges, fixed


def _as_choice(value: Any) -> Any:
    return json.dumps(value, separators=(",", ":")) if isinstance(value, list | None) else value


def sampler_named(name: str) -> Sampler:
    check_choice("sampler", name, _SAMPLERS)
    file = ROOT / "conf" / "hydra" / "sweeper" / "sampler" / f"{name}.yaml"
    target = f"optuna.samplers.{_SAMPLERS[name]}Sampler"
    settings = read_yaml(file) if file.exists() else {"_target_": target}
    given = {k: v for k, v in settings.items() if v is not None and k != "_target_"}
    return Sampler(settings, partial(pkgutil.resolve_name(target), **given))
