"""The lab's door for Python. `run` stands for `solve`'s keywords, such as `steps` and `seeds`."""

import logging
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.problem import Problem
from saddlelab.lab.from_python import (
    Call,
    labelled_methods,
    labelled_problems,
    sampler_named,
    split_space,
)
from saddlelab.lab.grid import run_grid, run_one
from saddlelab.lab.job import raise_failures
from saddlelab.lab.ranking.contest import Pair, hold_contest
from saddlelab.lab.ranking.suites import Entrant, Suite, suite_named
from saddlelab.lab.search.options import Direction, Drawing, Options
from saddlelab.lab.search.tune import run_search
from saddlelab.lab.session import Session
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.comparison import Comparison
from saddlelab.report.leaderboard import Leaderboard
from saddlelab.report.result import Result
from saddlelab.report.tuning import Tuning
from saddlelab.schedules import Schedule

log = logging.getLogger(__name__)


def compare(
    problem: Problem | str,
    optimizers: Any,
    schedule: Schedule | str = "auto",
    *,
    track: bool = False,
    **run: Any,
) -> Comparison:
    """Run each optimizer on `problem`, with the same seeds, and return the results by name.

    `optimizers` is a list, or a dict by the names to use. Each is a name, an instance, or a pair
    of either with its own schedule. The other keywords are those of `solve`.
    """
    call, methods = Call(track, run), labelled_methods(optimizers, schedule)
    requests = [
        replace(call.source(problem, method).make({}, number), name=label)
        for number, (label, method) in enumerate(methods.items())
    ]
    session = Session(call.folder)
    comparison = run_grid(requests, session, f"compare_{requests[0].config['problem']['name']}")
    _finish(session)
    return comparison


def tune(
    problem: Problem | str,
    optimizer: Optimizer | str = "dseg",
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

    `space` takes the place of the optimizer's own ranges: `{"schedule.eta1": "interval(0, 1)"}`.
    A single value there fixes its key. The other keywords are those of `solve`.
    """
    if not (space is None or callable(space) or isinstance(space, Mapping)):
        raise InputError("space: must be a dict of ranges by key, or a function of a trial")
    ranges, fixed = split_space(space if isinstance(space, Mapping) else {})
    drawing = Drawing(space, uuid.uuid4().hex) if callable(space) else None
    options = _options(trials, sampler, direction, custom_search_space=drawing)
    call = Call(track, run)
    session = Session(call.folder)
    tuning = run_search(
        call.source(problem, (optimizer, schedule), fixed), ranges, options, session
    )
    _finish(session)
    return tuning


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
    **run: Any,
) -> Leaderboard:
    """Tune each optimizer on each problem with the same budget, and rank the winners.

    Both are lists or dicts, as for `compare`. A `suite`, "quick" or "full", supplies what is not
    given, and ranks both by the last iterate and by the best output; `games` picks among the
    suites' games. Without one, the budget is 32 trials, each of 20,000 `calls` on 4 `seeds`. The
    other keywords are those of `solve`.
    """
    named = suite_named("suite", suite) if suite else Suite((), (), trials=32, seeds=4)
    if not suite and (problems is None or optimizers is None):
        raise InputError('leaderboard: give problems and optimizers, or suite="quick"')
    if games is not None and (problems is not None or not suite):
        raise InputError("games: are a suite's, so give suite, and no problems")
    options = _options(named.trials if trials is None else trials, sampler, direction, prune=False)
    call = Call(track, {"calls": 20_000, "seeds": named.seeds} | run)
    methods = labelled_methods(named.methods if optimizers is None else optimizers, schedule)
    chosen = named.chosen("games", games) if problems is None else {}
    for title, problem in {} if problems is None else labelled_problems(problems).items():
        chosen[title] = Entrant(
            problem, {} if isinstance(problem, str) else {"problem.name": title}
        )
    pairs = [
        Pair(title, label, call.source(problem, method, keys))
        for title, (problem, own) in chosen.items()
        for keys in [{k: v for k, v in own.items() if k.removeprefix("run.") not in run}]
        for label, method in methods.items()
    ]
    session = Session(call.folder)
    board = hold_contest(pairs, options, session, two_standings=bool(suite))
    _finish(session)
    return board


def solve_as_a_job(problem: Any, method: Any, track: bool, run: dict[str, Any]) -> Result:
    call = Call(track, run, under="outputs")
    session = Session(call.folder)
    result = run_one(call.source(problem, method).make({}, ""), session).result
    _finish(session)
    assert result is not None
    return result


def _options(trials: int, sampler: str, direction: Direction | None, **more: Any) -> Options:
    check_number("trials", trials, at_least=1, whole=True)
    return Options(
        sampler=sampler_named(sampler), n_trials=int(trials), direction=direction, **more
    )


def _finish(session: Session) -> None:
    """A lost store must not cost the caller the results."""
    if session.loss:
        log.warning("%s", session.loss)
    raise_failures(session.outcomes)
