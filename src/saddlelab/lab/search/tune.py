"""A search from start to end: its rounds, then the winner against the start on fresh seeds."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from saddlelab.core.errors import InputError
from saddlelab.lab.build import build
from saddlelab.lab.compute import draw_portrait
from saddlelab.lab.job import Outcome, Request, Source, digest
from saddlelab.lab.loops.check import is_loop, setup_of
from saddlelab.lab.objective import from_log_scale, level
from saddlelab.lab.portable import keep_inputs
from saddlelab.lab.process import only_errors
from saddlelab.lab.search.loops import LoopSearch
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.ranges import meaning
from saddlelab.lab.search.rounds import Search, in_words, is_infeasible, is_sound, run_rounds
from saddlelab.lab.search.space import on_edge
from saddlelab.lab.search.storage import Storage
from saddlelab.lab.session import Session
from saddlelab.report.comparison import Comparison
from saddlelab.report.tuning import BEST_CONFIG, Tuning
from saddlelab.results.atomic import write_yaml

log = logging.getLogger(__name__)


@only_errors("optuna")
def run_search(
    source: Source, ranges: Mapping[str, Any], options: Options, session: Session, name: str = ""
) -> Tuning:
    search = (LoopSearch if is_loop(source.make({}, 0)) else Search)(source, ranges, options)
    if not search.space.listed and not search.space.drawing:
        example = f"{search.example}=tag(log, interval(0.001, 1))"
        given = f"'{example}'" if options.prefix else f"space={dict([example.split('=')])}"
        raise InputError(f"There is nothing to tune. Give a range, such as {given}")
    if search.goal.warning:
        log.warning("%s", search.goal.warning)
    base, storage = search.base, Storage(options.storage, search.base)
    name = name or f"tune_{base.resolved['optimizer']['name']}"
    with session.opened(base):
        search.open(storage, f"{name}-{base.resolved['problem']['name']}")
        with storage.locked():
            session.open_sweep(name, digest([storage.place, search.study.study_name]))
        run_rounds(search, session)
        with storage.locked():  # so that processes which share the study rerun the winner once
            session.refresh()
            return _conclude(search, session)


def _conclude(search: Search, session: Session) -> Tuning:
    if (winner := search.winner()) is None:
        raise search.without_a_winner()
    roles = {"start": search.start(), "winner": winner.params}
    jobs = [search.rerun(params, role, role) for role, params in roles.items()]
    jobs = [replace(job, name=f"{job.resolved['optimizer']['name']} ({job.role})") for job in jobs]
    start, best = outcomes = session.run(jobs)
    if best.error:
        where = f"trial {winner.number}, with {in_words(winner.params)}"
        raise InputError(f"The best was {where}, but it failed on a fresh seed: {best.error}")
    if best.job.is_loop and best.result and best.result.diverged_seeds:
        log.warning("The winner gave NaN on the fresh seeds %s.", best.result.diverged_seeds)
    if start.error:  # which takes nothing from the winner
        log.warning("The start failed on a fresh seed: %s", start.error)
        session.outcomes = outcomes = [best]
    results = Comparison({o.job.name: o.result for o in outcomes if o.result})
    kept = start if _start_wins(search, start, best) else best
    summary = _summary(search, winner, results, start_wins=kept is start)
    trials = [_row(trial, logarithmic=search.log) for trial in search.trials()]
    setting = setup_of(kept.job).settings if kept.job.is_loop else build(kept.job).setting
    tuning = Tuning(summary, trials, results, setting, search.study)
    folder, request = session.folder, search.source.make(roles[kept.job.role], 0)
    files = write_best_config(request, folder)
    files += keep_inputs([request], folder) if files and folder else []
    files += draw_portrait(outcomes, folder)
    values = {"best_value": winner.value, "fresh_ratio": summary["fresh_seeds"]["ratio"]}
    session.publish(
        tuning, files, values, {f"best.{k}": str(v) for k, v in tuning.best_params.items()}
    )
    return tuning


def _start_wins(search: Search, start: Outcome, best: Outcome) -> bool:
    """A start within the ranges was a trial, and has lost as one."""
    first, sign = search.trials()[0].params, search.goal.sign
    values = {key: search.space.start(key) for key in first}
    if not (start.result and best.result) or start.result.notes.get("excess", 0) > 0:
        return False
    outside = any(v is not None and meaning(first[key]) != v for key, v in values.items())
    ours, theirs = sign * level(start.result), sign * level(best.result)
    return outside and math.isfinite(ours) and not theirs <= ours


def write_best_config(request: Request, folder: Path | None) -> list[Path]:
    """Nothing for objects in memory, which no config can name."""
    if request.objects or not folder:
        return []
    config = request.config
    if "***" in str(config["tracking"].get("uri")):
        config["tracking"]["uri"] = None  # its credentials must come from the environment
    config["run"]["force"] = False
    write_yaml(folder / BEST_CONFIG, config)
    return [folder / BEST_CONFIG]


def _row(trial: FrozenTrial, *, logarithmic: bool) -> dict[str, Any]:
    value = trial.value if is_sound(trial) or is_infeasible(trial) else None
    if value is not None and logarithmic:
        value = from_log_scale(value)
    state = "diverged" if "diverged" in trial.user_attrs else trial.state.name.lower()
    state = "infeasible" if is_infeasible(trial) else state
    return {"trial": trial.number, "state": state, "value": value} | trial.params


def _summary(
    search: Search, winner: FrozenTrial, results: Comparison, *, start_wins: bool
) -> dict[str, Any]:
    configured = {
        key: value for key in winner.params if (value := search.space.start(key)) is not None
    }
    start, best = [math.nan, *map(level, results.values())][-2:]
    comparable = search.log and start > 0 and best >= 0
    fresh = {"start": start, "winner": best, "ratio": best / start if comparable else math.nan}
    trials, run = search.trials(), next(iter(results.values())).config["run"]
    return {
        "format": 1,
        "name": "optuna",
        "best_params": search.start() | configured if start_wins else winner.params,
        "start_wins": start_wins,
        "best_value": winner.value,
        "direction": search.goal.direction,
        "log": search.log,
        "best_trial": winner.number,
        "on_edge": [] if start_wins else on_edge(winner),
        "fresh_seeds": {"first": run["seed"], "count": run["seeds"]}
        | {name: value if math.isfinite(value) else None for name, value in fresh.items()},
        "trials": {
            "all": len(trials),
            "diverged": sum("diverged" in trial.user_attrs for trial in trials),
            "pruned": len(search.trials(TrialState.PRUNED)),
            "failed": len(search.trials(TrialState.FAIL)),
        }
        | ({"infeasible": count} if (count := sum(map(is_infeasible, trials))) else {}),
        "study_name": search.study.study_name,
        "warning": search.goal.warning,
    }
