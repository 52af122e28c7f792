"""The door for Python. It turns names and objects into the configs that a command would use."""

import logging
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import optuna

from saddlelab.core.errors import InputError, check_choice, check_number, first_line
from saddlelab.core.problem import Problem
from saddlelab.core.registry import check_kind, find_class, named_classes
from saddlelab.engine.settings import PLAIN, settings_of, with_values
from saddlelab.game.loop import NO_OPTIMIZER, Loop
from saddlelab.lab.build import forget_problems
from saddlelab.lab.catalogue import ROOT, read_yaml, sections_of, shipped
from saddlelab.lab.fingerprint import fingerprint
from saddlelab.lab.grid import run_grid, run_one
from saddlelab.lab.job import Request, Source, differences, distinct, raise_failures
from saddlelab.lab.ranking.contest import hold_contest
from saddlelab.lab.ranking.pair import Pair
from saddlelab.lab.ranking.suites import (
    SEEDS,
    TRIALS,
    Suite,
    SuiteGame,
    every_method,
    suite_named,
    usual_trials,
)
from saddlelab.lab.search.options import Direction, Drawing, Options, Sampler
from saddlelab.lab.search.ranges import meaning
from saddlelab.lab.search.space import split_space
from saddlelab.lab.search.tune import run_search
from saddlelab.lab.session import Session
from saddlelab.lab.start import run_keys
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.comparison import Comparison
from saddlelab.report.leaderboard import Leaderboard
from saddlelab.report.result import Result
from saddlelab.report.tuning import Tuning
from saddlelab.schedules import Schedule
from saddlelab.tracking.location import default_experiment
from saddlelab.tracking.records import flatten

log = logging.getLogger(__name__)
_KINDS = {"problem": Problem, "optimizer": Optimizer, "schedule": Schedule}
_SAMPLERS = {kind.lower(): kind for kind in ("TPE", "CmaEs", "GP", "QMC", "Random", "Grid")}
Parts = dict[str, Any]  # by group: a name or an object
_T = TypeVar("_T")


def compare(
    problem: Problem | Loop | str,
    optimizers: Any,
    schedule: Schedule | str = "auto",
    *,
    track: bool = False,
    **run: Any,
) -> Comparison:
    """Run each optimizer on `problem`, with the same seeds, and return the results by name.

    `optimizers` is a list, or a dict by the names to use. Each is a name, an instance, or a pair of
    either with its own schedule. The other keywords are those of `solve`. A problem given by name,
    or a built-in method, has the same defaults as on the command line. For a `Loop`, each is a dict
    of its settings.
    """
    call = _Call(track, run)
    methods: dict[str, Parts]
    if isinstance(problem, Loop):
        methods = {
            k: {"optimizer": v, "schedule": schedule} for k, v in _variants(optimizers).items()
        }
    else:
        methods = _labelled("optimizer", optimizers, schedule)
    requests = [
        replace(call.source(problem=problem, **method).make({}, number), name=label)
        for number, (label, method) in enumerate(methods.items())
    ]
    name = f"compare_{requests[0].config['problem']['name']}"
    comparison = run_grid(requests, call.session, name)
    if reused := sum(outcome.reused and outcome.job.is_loop for outcome in call.session.outcomes):
        log.warning("%d of the runs had finished before; force=True runs them again.", reused)
    return call.finished(comparison)


def tune(
    problem: Problem | Loop | str,
    optimizer: Optimizer | str | Mapping[str, Any] = "dseg",
    schedule: Schedule | str = "auto",
    *,
    trials: int = 160,
    space: Mapping[str, Any] | Callable[[Any], object] | None = None,
    sampler: str = "tpe",
    direction: Direction | None = None,
    track: bool = False,
    **run: Any,
) -> Tuning:
    """Search for the best settings, starting from the given ones, and test them on fresh seeds.

    `space` takes the place of the optimizer's own ranges, by the command line's keys:

    - `{"schedule.eta1": "tag(log, interval(0.01, 1))"}` is a range. An Optuna distribution will do
      too.
    - `{"optimizer.k": [5, 20, 200]}` gives choices.
    - `{"schedule.r_gamma": 0}` fixes a key. With no range beside it, the other keys are still
      tuned.
    - A function of an Optuna trial draws the keys that it suggests, and the others are still tuned.

    Each trial makes the method again through its constructor. A setting that the constructor
    derives is derived again, unless `space` fixes it. The other keywords are those of `compare`.

    A `Loop` has no ranges of its own, so give them by its `problem.*` keys. In place of
    `optimizer` it takes a dict of the settings to start from.
    """
    if not (space is None or callable(space) or isinstance(space, Mapping)):
        raise InputError("space: must be a dict of ranges by key, or a function of a trial")
    ranges, fixed = split_space(space if isinstance(space, Mapping) else {})
    is_loop = isinstance(problem, Loop)
    code = is_loop and track and callable(space) and _fingerprint(space)
    drawing = Drawing(space, code or uuid.uuid4().hex) if callable(space) else None
    # A loop's trials cannot share a batch, so each may as well learn from all before it.
    rounds = {"n_jobs": 1} if is_loop else {}
    options = _options(trials, sampler, direction, custom_search_space=drawing, **rounds)
    call = _Call(track, run)
    source = call.source(fixed, problem=problem, optimizer=optimizer, schedule=schedule)
    return call.finished(run_search(source, ranges, options, call.session))


def leaderboard(
    problems: Any = None,
    optimizers: Any = None,
    schedule: Schedule | str = "auto",
    *,
    suite: str | None = None,
    games: Any = None,
    trials: int | None = None,
    sampler: str = "tpe",
    direction: Direction | None = None,
    track: bool = False,
    rivals: bool = False,
    searches: int = 3,
    sampler_seed: int = 0,
    **run: Any,
) -> Leaderboard:
    """Tune each optimizer on each problem on equal terms, and rank the winners.

    Both are lists or dicts, as for `compare`. Each pair gets 3 independent `searches` of 32
    `trials`, and a trial is 20,000 `calls` on 4 `seeds`. `sampler_seed` gives other searches.

    A `suite`, "quick" or "full", has games, methods and budgets of its own, and three standings.
    `games` picks among the suites' games. `optimizers` take the place of the suite's methods, or
    with `rivals=True` they join them. The other keywords are those of `solve`.
    """
    named = suite_named("suite", suite) if suite else Suite((), ())
    if not suite and (problems is None or optimizers is None):
        raise InputError('leaderboard: give problems and optimizers, or suite="quick"')
    if games is not None and (problems is not None or not suite):
        raise InputError("games: are a suite's, so give suite, and no problems")
    if rivals and not suite:
        raise InputError('rivals: are a suite\'s, so give suite="quick" too')
    check_number("sampler_seed", sampler_seed, at_least=0, whole=True)
    budget = usual_trials(bool(suite)) if trials is None else trials
    options = _options(budget, sampler, direction, int(sampler_seed), searches=searches)
    call = _Call(track, {"calls": 20_000, "seeds": SEEDS if suite else 4} | run)
    rivals = rivals or optimizers is None
    methods = _methods(optimizers, schedule, named.methods if rivals else ())
    chosen = named.chosen("games", games) if problems is None else _games(problems)
    pairs = _pairs(chosen, methods, call, run)
    pairs = pairs if trials is None else [pair._replace(trials=None) for pair in pairs]
    board = hold_contest(pairs, options, call.session, suite=bool(suite), rivals=rivals)
    return call.finished(board)


def _methods(optimizers: Any, schedule: Any, rivals: Sequence[str]) -> dict[str, Parts]:
    methods = {} if optimizers is None else _labelled("optimizer", optimizers, schedule)
    for name in methods.keys() & set(every_method() if rivals else ()):
        given = methods[name]["optimizer"]
        if given != name and type(given) is not find_class("optimizer", name):
            raise InputError(f"optimizers: {name} is a rival's name, so give yours another")
    return methods | {n: {"optimizer": n, "schedule": schedule} for n in rivals if n not in methods}


def _games(problems: Any) -> dict[str, SuiteGame]:
    games = {}
    for title, parts in _labelled("problem", problems).items():
        if isinstance(problem := parts["problem"], Loop):
            raise InputError(NO_OPTIMIZER)
        games[title] = SuiteGame(
            problem, {} if isinstance(problem, str) else {"problem.name": title}
        )
    return games


def _pairs(
    games: Mapping[str, SuiteGame],
    methods: Mapping[str, Parts],
    call: "_Call",
    run: Collection[str],
) -> list[Pair]:
    """The `run` keys that the user gave outrank a game's."""
    return [
        Pair(title, label, call.source(keys, problem=problem, **method), budget)
        for title, (problem, own, budget) in games.items()
        for keys in [{k: v for k, v in own.items() if k.removeprefix("run.") not in run}]
        for label, method in methods.items()
    ]


def pairs_to_store() -> tuple[list[Pair], Options]:
    """Every built-in method on every game of the full suite, with its usual budget."""
    suite, call = suite_named("suite", "full"), _Call(False, {"seeds": SEEDS})
    pairs = _pairs(suite.chosen("games", None), _methods(None, "auto", suite.methods), call, ())
    return pairs, _options(TRIALS, "tpe", None)


def solve_as_a_job(problem: Any, optimizer: Any, schedule: Any, track: bool, run: dict) -> Result:
    call = _Call(track, run, under="outputs")
    source = call.source(problem=problem, optimizer=optimizer, schedule=schedule)
    result = call.finished(run_one(source.make({}, ""), call.session).result)
    assert result is not None
    return result


class _Call:
    """One call of `solve`, `compare`, `tune` or `leaderboard`."""

    def __init__(self, track: bool, run: Mapping[str, Any], under: str = "multirun") -> None:
        if not isinstance(track, bool):
            raise InputError(f"track: must be True or False, not {track!r}")
        forget_problems()
        self._run = {key: _plain(value) for key, value in run_keys(run).items()}
        self._start = run.get("start")
        self._id, self._home = uuid.uuid4().hex, Path.cwd()
        now = datetime.now().strftime("%Y-%m-%d/%H-%M-%S-%f")
        self._folder = self._home / under / now if track else None
        self.session = Session(self._folder)

    def finished(self, made: _T) -> _T:
        """A lost store must not cost the caller the results."""
        if self.session.loss:
            log.warning("%s", self.session.loss)
        raise_failures(self.session.outcomes)
        return made

    def source(self, fixed: Mapping[str, Any] = {}, **parts: Any) -> Source:
        config = read_yaml(ROOT / "conf" / "config.yaml")
        del config["defaults"], config["hydra"]
        objects: dict[str, Any] = {}
        if isinstance(loop := parts["problem"], Loop) and isinstance(parts["optimizer"], Mapping):
            settings = parts["optimizer"].items()
            config["problem"] |= {k.removeprefix("problem."): _plain(v) for k, v in settings}
            parts["optimizer"] = "dseg"  # the default, which it never reads
        for group, given in parts.items():
            sections, own = _sections(group, given)
            config |= {key: config.get(key, {}) | section for key, section in sections.items()}
            objects |= {} if own is None else {group: own, "call": self._id}
        if isinstance(loop, Loop) and self._folder and (code := _fingerprint(loop.train)):
            objects["fingerprint"] = code
            del objects["call"]
        if isinstance(self._start, Result):
            objects |= {"start": self._start, "call": self._id}
        config["run"] |= self._run
        config["tracking"] |= {"enabled": bool(self._folder), "experiment": default_experiment()}
        base = Request(config=config, home=self._home, folder=self._folder, objects=objects)
        return Source(partial(variant, base, fixed), {*fixed, *flatten(self._run, "run.")})


def variant(
    base: Request, fixed: Mapping[str, Any], values: Mapping[str, Any], place: int | str
) -> Request:
    """With these keys, in a subfolder."""
    config = deepcopy(base.config)
    for key, value in {**fixed, **values}.items():
        section, _, name = key.partition(".")
        if section not in config or not name:
            is_loop = isinstance(base.objects.get("problem"), Loop)
            example = f"problem.{key}" if is_loop else "schedule.eta1 or optimizer.beta1"
            raise InputError(f"{key}: must be a key such as {example}")
        config[section][name] = _plain(meaning(value))
    return replace(base, config=config, folder=base.folder and base.folder / str(place))


def _fingerprint(function: Callable[..., Any]) -> str | None:
    try:
        return fingerprint(function)
    except Exception as error:  # of any object's own way to be pickled
        why = "its function uses something that cannot be compared from run to run"
        log.warning("This call cannot be resumed, since %s (%s).", why, first_line(error))
        return None


def _variants(given: Any) -> dict[str, Mapping[str, Any]]:
    """A `Loop`'s dicts of settings, by their labels."""
    members = list(
        given.values() if isinstance(given, Mapping) else given if np.iterable(given) else ()
    )
    if not members or not all(isinstance(member, Mapping) for member in members):
        raise InputError("compare: a Loop takes dicts of settings, as in [{'lr': 0.1}, {'lr': 1}]")
    keys = dict.fromkeys(key for member in members for key in member)
    marks = differences(
        [0] * len(members), [dict.fromkeys(keys, "default") | dict(own) for own in members]
    )
    labels = map(str, given) if isinstance(given, Mapping) else (f"loop{mark}" for mark in marks)
    return dict(zip(distinct(labels), members, strict=True))


def _sections(group: str, given: Any) -> tuple[dict[str, Any], Any]:
    """Its part of the config, and the object itself if that part cannot describe it."""
    if group != "problem" or not isinstance(given, Loop):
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
    declared = {k: v for kind in reversed(type(given).__mro__) for k, v in vars(kind).items()}
    own = {k: v for k, v in declared.items() if not (k.startswith("_") or hasattr(Optimizer, k))}
    return {k: v for k, v in own.items() if isinstance(v, int | float)} | settings_of(given)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def _labelled(group: str, several: Any, schedule: Any = None) -> dict[str, Parts]:
    """A list is labelled by its names, and by the settings that tell equal names apart."""

    def is_pair(one: Any) -> bool:
        return group == "optimizer" and isinstance(one, tuple) and len(one) == 2

    def parts_of(one: Any) -> Parts:
        first, own = one if is_pair(one) else (one, schedule)
        return {group: first} | ({"schedule": own} if group == "optimizer" else {})

    last = several[1] if is_pair(several) else None
    lone_pair = isinstance(last, Schedule) or last in list(shipped("schedule"))
    if lone_pair or isinstance(several, str) or not np.iterable(several):
        several = [several]
    members = list(map(parts_of, several.values() if isinstance(several, Mapping) else several))
    if not members:
        raise InputError(f"{group}s: there are none")
    names, settings = [], []
    for parts in members:
        sections = {key: _sections(key, given)[0][key] for key, given in parts.items()}
        if isinstance(own := parts.get("optimizer"), Optimizer):
            sections[group] |= {k: v for k, v in _settings(own).items() if isinstance(v, PLAIN)}
        names.append(sections[group]["name"])
        settings.append(flatten(sections))
    labels = map(str.__add__, names, differences(names, settings))
    chosen = map(str, several) if isinstance(several, Mapping) else labels
    return dict(zip(distinct(chosen), members, strict=True))


def _options(
    trials: int, name: str, direction: Direction | None, seed: int = 0, **more: Any
) -> Options:
    check_number("trials", trials, at_least=1, whole=True)
    check_choice("sampler", name, _SAMPLERS)
    file = ROOT / "conf" / "hydra" / "sweeper" / "sampler" / f"{name}.yaml"
    target = f"optuna.samplers.{_SAMPLERS[name]}Sampler"
    settings = read_yaml(file) if file.exists() else {"_target_": target}
    sampler = sampler_of(settings | ({"seed": seed} if seed else {}))
    return Options(sampler=sampler, n_trials=int(trials), direction=direction, **more)


def sampler_of(settings: dict[str, Any]) -> Sampler:
    """One of Optuna's own, by the end of its `_target_`."""
    kind = str(settings["_target_"]).rpartition(".")[2]
    check_choice("sampler", kind, optuna.samplers.__all__)
    given = {k: v for k, v in settings.items() if v is not None and k[0] != "_"}
    return Sampler(settings, partial(getattr(optuna.samplers, kind), **given))
