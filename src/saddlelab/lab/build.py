"""From a request to its problem, its setting and its plan: built-in classes, or the user's own."""

import hashlib
import inspect
import json
import logging
import os
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from saddlelab.core.derived import Constrained, Continued, Scaled
from saddlelab.core.domain import Geometry
from saddlelab.core.errors import InputError, check_number, printable, suggest
from saddlelab.core.generators import default_dtype, seeded
from saddlelab.core.penalties import L1, GroupNorm
from saddlelab.core.problem import Problem
from saddlelab.core.registry import find_class, plugins
from saddlelab.core.sets import Ball, Box, CappedSimplex, NonNegative, Simplex
from saddlelab.data.readers.options import KEYS, Options
from saddlelab.data.tables import BUNDLED
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import is_data, settings_of, with_values
from saddlelab.game.loop import NO_OPTIMIZER, Loop
from saddlelab.lab.catalogue import shipped, with_declared_settings
from saddlelab.lab.job import Request, file_hash
from saddlelab.lab.schema import Constraints, Handling, convert, parameter_types, section_of, typed
from saddlelab.lab.start import Spec, earlier_result, specify
from saddlelab.lab.user_code import load
from saddlelab.optimizers.base import Optimizer
from saddlelab.problems.games.matrix_game import NAMED_PAYOFFS, Payoffs
from saddlelab.schedules import Schedule

log = logging.getLogger(__name__)

Hashes = dict[str, str]  # config key → the hash of its file
Paths = dict[str, Path]  # by the name of the problem's argument
_SECTIONS = ("problem", "constraints", "optimizer", "schedule", "run", "tracking")
_NOT_FILES: dict[str, Any] = {"data": BUNDLED, "payoff": NAMED_PAYOFFS}
# With the ends of the keys that give their arguments.
_GEOMETRIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "box": (Box, ("low", "high")),
    "ball": (Ball, ("radius",)),
    "simplex": (Simplex, ()),
    "nonnegative": (NonNegative, ()),
    "capped_simplex": (CappedSimplex, ("cap",)),
    "l1": (L1, ("weight",)),
    "group_norm": (GroupNorm, ("weight", "groups")),
}


def build(request: Request) -> Spec:
    plan = make_plan(request)
    optimizer, code = make_optimizer(request)
    schedule = _schedule(request)
    problem, files = make_problem(request)
    if plan.instances and "seed" not in request.config["problem"]:
        given = "problem" in request.objects
        who = "a problem that is given as an object" if given else problem.name
        raise InputError(f"run.instances: {who} has no problem.seed to draw them with")
    if plan.start:
        problem, points = _continued(problem, request)
        files = files | {"run.start": hashlib.sha256(points.tobytes()).hexdigest()}
    return specify(problem, optimizer, schedule, plan)._replace(inputs=files | code)


def make_plan(request: Request) -> Plan:
    for name in request.config:
        if name not in _SECTIONS:
            raise InputError(f"{name}: unknown key. {suggest(name, _SECTIONS)}")
    run = section_of(request.config, "run")
    return typed("run", Plan, {k: v for k, v in run.items() if not hasattr(Handling, k)})()


def _continued(problem: Problem, request: Request) -> tuple[Problem, np.ndarray]:
    """With the points that it starts from."""
    given = request.objects.get("start") or request.config["run"]["start"]
    earlier = earlier_result(given, request.home)
    return Continued(problem, earlier), earlier.points[earlier.main_output]


def unfitted_keys(request: Request, built: Spec) -> dict[str, float]:
    """If its schedule is fitted to the run's length, the keys that would keep it from that."""
    long_run = _schedule(request).resolve(built.problem, built.setting.optimizer)
    return {} if long_run == built.setting.schedule else {"schedule.offset": long_run.offset}


def instance(request: Request, seed: int) -> Problem:
    """This seed's own problem, under `run.instances`."""
    section = request.config["problem"] | {"seed": request.config["problem"]["seed"] + seed}
    problem = make_problem(replace(request, config=request.config | {"problem": section}))[0]
    return _continued(problem, request)[0] if request.config["run"].get("start") else problem


def _schedule(request: Request) -> Schedule:
    given = dict(section_of(request.config, "schedule"))
    name = given.pop("name", None)
    if "schedule" in request.objects:
        own = request.objects["schedule"]
        changes = {k: v for k, v in given.items() if not np.array_equal(v, vars(own).get(k, ()))}
        return _changed("schedule", own, changes)
    kind = find_class("schedule", name)
    return typed("schedule", kind, given)()


def make_optimizer(request: Request) -> tuple[Optimizer, Hashes]:
    given = {k: v for k, v in section_of(request.config, "optimizer").items() if k != "search"}
    if "optimizer" in request.objects:
        del given["name"]
        return _changed("optimizer", request.objects["optimizer"], given), {}
    kind, hashes = _maker("optimizer", given, request.home, json.dumps(request.env))
    if inspect.isabstract(kind):
        raise InputError(
            f"optimizer.factory: {kind.__name__} needs a method step(self, state, oracle, sizes)"
        )
    optimizer = typed("optimizer", with_declared_settings(kind), given)()
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer.factory: {kind.__name__} must subclass saddlelab.Optimizer")
    return optimizer, hashes


def _changed(group: str, original: Any, changes: dict[str, Any]) -> Any:
    """A user's object with other settings. Its constructor sees those that it takes."""
    kind: Any = type(original)
    own = settings_of(original)
    for key in changes:
        if not hasattr(original, key):
            raise InputError(f"{group}.{key}: unknown key. {suggest(key, own)}")
    types = {key: hint for key, hint in parameter_types(kind).items() if key != "**"}
    if taken := {k: convert(f"{group}.{k}", types[k], v) for k, v in changes.items() if k in types}:
        given = {key: own[key] for key in types if key in own}
        if odd := types.keys() - own.keys() or _differing(own, settings_of(kind(**given))):
            raise InputError(
                f"{group}: {kind.__name__} cannot be made again with other settings, because its "
                f"constructor would not give back its {min(odd)}. Make it a dataclass"
            )
        for key in [key for key, value in given.items() if is_data(value)]:
            # What the constructor fills in by itself may follow from a setting that changes.
            others = {k: v for k, v in given.items() if k != key}
            with suppress(Exception):
                given = given if _differing(own, settings_of(kind(**others))) else others
        own |= settings_of(kind(**given | taken))
    return with_values(original, own | {k: v for k, v in changes.items() if k not in types})


def _differing(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    def look(value: Any) -> Any:
        if isinstance(value, torch.Tensor | np.ndarray):
            return value.tolist()
        comparable = type(value).__eq__ is not object.__eq__
        return repr(value) if comparable else getattr(value, "__code__", type(value))

    return [key for key in second if look(first.get(key)) != look(second[key])]


def make_subject(request: Request) -> tuple[Problem | Loop, dict[str, Any], Hashes]:
    """What the problem's section names, with the keys that making it has left over."""
    section = {k: v for k, v in section_of(request.config, "problem").items() if k != "field_scale"}
    if "problem" in request.objects:
        return request.objects["problem"], {k: v for k, v in section.items() if k != "name"}, {}
    dtype = section_of(request.config, "run").get("dtype") if "factory" in section else None
    return _problem(json.dumps(section), request.home, dtype, json.dumps(request.env))


def make_problem(request: Request) -> tuple[Problem, Hashes]:
    problem, left, hashes = make_subject(request)
    if isinstance(problem, Loop):
        raise InputError(NO_OPTIMIZER)
    for key in left:
        raise InputError(f"problem.{key}: a problem that is given as an object has no keys")
    factor = request.config["problem"].get("field_scale", 1.0)
    if "problem" in request.objects:
        return problem if factor == 1 else Scaled(problem, factor), {}
    constraints = typed("constraints", Constraints, request.config.get("constraints") or {})()
    return _derived(problem, constraints, factor), hashes


def forget_problems() -> None:
    """Their files may have changed."""
    _problem.cache_clear()


@lru_cache(maxsize=32)
def _derived(problem: Problem, constraints: Constraints, factor: float) -> Problem:
    def geometry(player: str) -> Geometry | None:
        make, names = _GEOMETRIES.get(vars(constraints)[player], (lambda: None, ()))
        keys = [f"{player}_{name}" for name in names]
        for key, value in vars(constraints).items():
            if key.startswith(f"{player}_") and key not in keys and value != vars(Constraints)[key]:
                log.warning("constraints.%s plays no part with this constraints.%s.", key, player)
        return make(*(vars(constraints)[key] for key in keys))

    geometries = geometry("min"), geometry("max")
    if constraints.min or constraints.max:
        problem = Constrained(problem, *geometries)
    return problem if factor == 1 else Scaled(problem, factor)


@lru_cache(maxsize=32)
def _problem(
    section: str, home: Path, dtype: str | None, env: str
) -> tuple[Problem | Loop, dict[str, Any], Hashes]:
    """The jobs of a sweep mostly share one."""
    given = json.loads(section)
    custom, factory = "factory" in given, given.get("factory")
    precise = Plan(dtype=dtype).torch_dtype if dtype else torch.get_default_dtype()
    with default_dtype(precise):  # so that the constants which a factory makes match the run's
        kind, hashes = _maker("problem", given, home, env)
        seed = given.get("seed", 0) if custom else 0
        check_number("problem.seed", seed, at_least=0, below=2**32, whole=True)
        if isinstance(kind, Loop):  # no factory is called, so there is nothing for a seed to do
            return kind, {k: v for k, v in given.items() if (k, v) != ("seed", 0)}, hashes
        if custom and "seed" not in parameter_types(kind):
            given.pop("seed", None)
        problem: Problem | Loop
        with seeded(int(seed)):
            if custom:
                paths = named_files(given, home)
                problem, left = _users_problem(kind, given)
            else:
                (problem, paths), left = _named_problem(kind, given, home), {}
    if custom and isinstance(problem, Problem):
        problem.name = Path(factory.rpartition(":")[0]).name.removesuffix(".py")
    return problem, left, hashes | {f"problem.{k}": file_hash(path) for k, path in paths.items()}


def named_files(given: dict[str, Any], home: Path) -> Paths:
    """A user's code reads its own files, so those are only found."""
    paths = {}
    for key, value in given.items():
        with suppress(OSError):
            if isinstance(value, str) and (home / value).is_file():
                paths[key] = home / value
    return {key: path for key, path in paths.items() if os.access(path, os.R_OK)}


def _users_problem(factory: Any, given: dict[str, Any]) -> tuple[Problem | Loop, dict[str, Any]]:
    """The keys that the factory does not take are a mistake, unless it gives a `Loop`."""
    types = parameter_types(factory)
    log_ = inspect.signature(factory).parameters.get("log")
    if log_ and log_.default is log_.empty and "log" not in given:
        raise InputError("problem.factory: must name a saddlelab.Loop, and not its function")
    if left := {key: value for key, value in given.items() if not {key, "**"} & types.keys()}:
        with suppress(InputError):
            own = {key: value for key, value in given.items() if key not in left}
            if isinstance(loop := typed("problem", factory, own)(), Loop):
                return loop, left
    if not isinstance(problem := typed("problem", factory, given)(), Problem | Loop):
        made = type(problem).__name__
        raise InputError(f"problem.factory: must return a saddlelab.Game or Loop, not {made}")
    return problem, {}


def _named_problem(kind: Any, given: dict[str, Any], home: Path) -> tuple[Problem, Paths]:
    """Text in place of an array names a file. A line on each is logged, and kept in the notes."""
    paths, contents, arguments, lines = {}, {}, {}, []
    options = {key: given.pop(key) for key in KEYS if key in given.keys() - parameter_types(kind)}
    try:
        Options(**options)
    except InputError as error:
        raise InputError(f"problem.{error}") from None
    for key, value in given.items():
        takes_array = np.ndarray in get_args(parameter_types(kind).get(key))
        if takes_array and isinstance(value, int | float):
            given[key] = [value]
        elif takes_array and isinstance(value, str) and value not in _NOT_FILES.get(key, ()):
            source = str(home / Path(value).expanduser())
            try:
                found = _read(key, source, given.get("svd"), options)
            except InputError as error:
                raise InputError(f"problem.{key}: {error}") from None
            paths[key], contents[key], arguments[key] = found
    if options and not paths:
        raise InputError(f"problem.{next(iter(options))}: is about a file, and none is given")
    if not isinstance(problem := typed("problem", kind, given)(**arguments), Problem):
        raise InputError(f"problem: {kind.__name__} must subclass saddlelab.Game")
    for key, content in contents.items():
        from saddlelab.data.readers.account import say_once

        said = printable(problem.reading) if key == "data" else content.summary
        say_once(logging.INFO, line := f"problem.{key}: {said}")
        lines += [line, *content.account.warnings()]
    problem.reading = "\n".join(lines) or problem.reading
    return problem, {**paths, **problem.files_read}


def _read(
    key: str, source: str, svd: bool | None, options: dict[str, Any]
) -> tuple[Path, Any, Any]:
    """The file, what its reader gives, and the problem's argument."""
    from saddlelab.data.readers.matrices import read_matrix, source_path
    from saddlelab.data.readers.tables import read_table

    path = source_path(source)
    if key == "data":
        return path, (table := read_table(source, **options)), table
    matrix = read_matrix(source, keep_sparse=svd is False, **options)
    labelled = Payoffs(matrix.values, matrix.row_labels, matrix.column_labels, matrix.row_player)
    return path, matrix, labelled if key == "payoff" else matrix.values


def _maker(group: str, given: dict[str, Any], home: Path, env: str) -> tuple[Any, Hashes]:
    name = given.pop("name", None)
    if "factory" not in given:
        kind, entry = find_class(group, name), name not in shipped(group) and plugins(group)[name]
        return kind, {f"{group}.factory": load(group, entry.value, home, env)[1]} if entry else {}
    kind, code = load(f"{group}.factory", given.pop("factory"), home, env)
    return kind, {f"{group}.factory": code}
