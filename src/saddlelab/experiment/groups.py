"""Makes a config group's object: a built-in class, or the user's own."""

from __future__ import annotations

import inspect
import json
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from saddlelab.errors import InputError, check_number
from saddlelab.experiment.schema import Constraints, parameter_types, section_of, typed_arguments
from saddlelab.experiment.user_code import load
from saddlelab.generators import default_dtype
from saddlelab.io.matrices import read_array, source_path
from saddlelab.io.tables import read_table
from saddlelab.optimizers.base import Optimizer
from saddlelab.problems.base import Problem
from saddlelab.problems.batches import seeded
from saddlelab.problems.derived import Constrained, Scaled
from saddlelab.problems.matrix_game import NAMED_PAYOFFS
from saddlelab.problems.sets import Ball, Box, ConvexSet, NonNegative, Simplex
from saddlelab.problems.tables import BUNDLED
from saddlelab.registry import find_class
from saddlelab.schedules import Schedule
from saddlelab.tracking.provenance import file_hash

Hashes = dict[str, str]  # config key → the hash of its file
_NAMES: dict[str, Any] = {"data": BUNDLED, "payoff": NAMED_PAYOFFS}  # values that are not files


def make_schedule(section: dict[str, Any]) -> Schedule:
    given = dict(section)
    kind = find_class("schedule", given.pop("name", None))
    return kind(**typed_arguments("schedule", kind, given))


def make_optimizer(section: dict[str, Any], home: Path) -> tuple[Optimizer, Hashes]:
    given = {key: value for key, value in section.items() if key != "search"}
    kind, hashes = _maker("optimizer", given, home)
    if inspect.isabstract(kind):
        raise InputError(
            f"optimizer.factory: {kind.__name__} needs a method step(self, state, oracle, sizes)"
        )
    if inspect.isclass(kind) and "__init__" not in vars(kind) and inspect.get_annotations(kind):
        dataclass(frozen=True)(kind)  # settings declared without the decorator
    optimizer = kind(**typed_arguments("optimizer", kind, given))
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer.factory: {kind.__name__} must subclass saddlelab.Optimizer")
    return optimizer, hashes


def make_problem(config: dict[str, Any], home: Path, dtype: Any) -> tuple[Problem, Hashes]:
    section = dict(section_of(config, "problem"))
    factor = section.pop("field_scale", 1.0)
    problem, hashes = _problem(json.dumps(section), home, dtype if "factory" in section else None)
    given = typed_arguments("constraints", Constraints, config.get("constraints") or {})
    return _derived(problem, Constraints(**given), factor), hashes


@lru_cache(maxsize=32)
def _derived(problem: Problem, constraints: Constraints, factor: float) -> Problem:
    def convex_set(player: str) -> ConvexSet | None:
        kind, low, high, radius = (
            getattr(constraints, f"{player}{key}") for key in ("", "_low", "_high", "_radius")
        )
        sets: dict[str, ConvexSet] = {"box": Box(low, high), "ball": Ball(radius)}
        sets |= {"simplex": Simplex(), "nonnegative": NonNegative()}
        return sets.get(kind)

    if constraints.min or constraints.max:
        problem = Constrained(problem, convex_set("min"), convex_set("max"))
    return problem if factor == 1 else Scaled(problem, factor)


@lru_cache(maxsize=32)
def _problem(section: str, home: Path, dtype: str | None) -> tuple[Problem, Hashes]:
    """The jobs of a sweep mostly share one."""
    given = json.loads(section)
    custom = "factory" in given
    precise = getattr(torch, dtype) if dtype else torch.get_default_dtype()
    with default_dtype(precise):  # so that the constants which a factory makes match the run's
        kind, hashes = _maker("problem", given, home)
        seed = given.get("seed", 0) if custom else 0
        check_number("problem.seed", seed, at_least=0, below=2**32, whole=True)
        if custom and "seed" not in parameter_types(kind):
            given.pop("seed", None)
        hashes |= _read_files(kind, given, home, custom=custom)
        with seeded(int(seed)):
            problem = kind(**typed_arguments("problem", kind, given))
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem.factory: must return a saddlelab.Game, not {type(problem).__name__}"
        )
    if custom:
        problem.name = Path(json.loads(section)["factory"].rpartition(":")[0]).name.removesuffix(
            ".py"
        )
    return problem, hashes


def _maker(group: str, given: dict[str, Any], home: Path) -> tuple[Any, Hashes]:
    name = given.pop("name", None)
    if "factory" not in given:
        return find_class(group, name), {}
    kind, code = load(group, given.pop("factory"), home)
    return kind, {f"{group}.factory": code}


def _read_files(kind: Any, given: dict[str, Any], home: Path, *, custom: bool) -> Hashes:
    """Replaces each file's name in `given` by its content. A user's factory reads its own."""
    hashes, types = {}, parameter_types(kind)
    for key, value in given.items():
        takes_array = not custom and np.ndarray in get_args(types.get(key))
        if takes_array and isinstance(value, int | float):
            given[key] = [value]
        elif takes_array and isinstance(value, str) and value not in _NAMES.get(key, ()):
            source = str(home / Path(value).expanduser())
            try:
                given[key] = read_table(source) if key == "data" else read_array(source)
            except InputError as error:
                raise InputError(f"problem.{key}: {error}") from None
            hashes[f"problem.{key}"] = file_hash(source_path(source))
        elif custom and isinstance(value, str):
            with suppress(OSError):
                if (home / value).is_file():
                    hashes[f"problem.{key}"] = file_hash(home / value)
    return hashes
