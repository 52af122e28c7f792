"""The end of a search: the winner against the start on fresh seeds, and the files that say so."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from saddlelab.errors import InputError
from saddlelab.experiment.compose import write_yaml
from saddlelab.experiment.job import Job
from saddlelab.experiment.objective import level
from saddlelab.experiment.session import Session
from saddlelab.experiment.summary import (
    draw_comparison,
    print_places,
    print_table,
    raise_failures,
    shown_path,
)
from saddlelab.experiment.tuning.goal import Goal
from saddlelab.experiment.tuning.search import Search
from saddlelab.report.tuning import save_history, save_importance


def conclude(search: Search, session: Session, folder: Path) -> None:
    winner = search.winner()
    if winner is None:
        raise InputError(
            f"All {len(search.trials())} trials diverged or failed, so there is no winner. "
            "Move the ranges towards smaller stepsizes"
        )
    jobs = [search.rerun({}, "start"), search.rerun(winner.params, "winner")]
    for job in jobs:
        job.name = f"{job.resolved['optimizer']['name']} ({job.role})"
    session.run(jobs)
    raise_failures(jobs)
    summary = _summary(search, winner, jobs)
    files = [folder / "optimization_results.yaml", folder / "best_config.yaml"]
    write_yaml(files[0], summary)
    write_best_config(files[1], search.config_of(winner.params))
    figures = draw_comparison(jobs, folder)
    plots = [
        save_history(search.study, folder, log=search.log),
        save_importance(search.study, folder),
    ]
    values = {"best_value": summary["best_value"], "fresh_ratio": summary["fresh_seeds"]["ratio"]}
    session.log_to_parent(
        [*files, *figures, *filter(None, plots)],
        {name: value for name, value in values.items() if value is not None},
        {f"best.{key}": str(value) for key, value in winner.params.items()},
    )
    _print(summary, jobs, search.goal)
    print_places(session, folder, figures)
    print(f"Rerun:   saddlelab sweep {shown_path(files[1])}")


def write_best_config(path: Path, config: dict[str, Any]) -> None:
    if "***" in str(config["tracking"].get("uri")):
        config["tracking"]["uri"] = None  # its credentials must come from the environment
    config["run"]["force"] = False
    path.parent.mkdir(parents=True, exist_ok=True)
    write_yaml(path, config)


def _summary(search: Search, winner: FrozenTrial, jobs: list[Job]) -> dict[str, Any]:
    start, best = (level(job.result) for job in jobs if job.result)
    comparable = search.log and start > 0 and best >= 0
    fresh = {"start": start, "winner": best, "ratio": best / start if comparable else math.nan}
    trials, run = search.trials(), jobs[0].resolved["run"]
    return {
        "format": 1,
        "name": "optuna",
        "best_params": winner.params,
        "best_value": winner.value,
        "direction": search.goal.direction,
        "log": search.log,
        "best_trial": winner.number,
        "on_edge": search.space.on_edge(winner.params),
        "fresh_seeds": {"first": run["seed"], "count": run["seeds"]}
        | {name: value if math.isfinite(value) else None for name, value in fresh.items()},
        "trials": {
            "all": len(trials),
            "diverged": sum("diverged" in trial.user_attrs for trial in trials),
            "pruned": len(search.trials(TrialState.PRUNED)),
            "failed": len(search.trials(TrialState.FAIL)),
        },
        "study_name": search.study.study_name,
    }


def _print(summary: dict[str, Any], jobs: list[Job], goal: Goal) -> None:
    trials, fresh = summary["trials"], summary["fresh_seeds"]
    print(
        f"{trials['all']} trials ({trials['diverged']} diverged, {trials['pruned']} pruned) in the "
        f"study {summary['study_name']}. The best is trial {summary['best_trial']}:"
    )
    for key, value in summary["best_params"].items():
        edge = "    (on the edge of its range)" * (key in summary["on_edge"])
        print(f"  {key}={f'{value:.6g}' if isinstance(value, float) else value}{edge}")
    exact = jobs[0].resolved["run"]["mode"] == "exact"
    print("\nIn expectation:" if exact else f"\nOn {fresh['count']} fresh seeds:")
    print_table(jobs)
    if fresh["ratio"] and goal.sign > 0:
        print(
            f"Over the last fifth of the steps, the winner is at {fresh['ratio']:.3g}× the start."
        )
    elif None not in (fresh["start"], fresh["winner"]):
        print(
            f"Over the last fifth of the steps, the winner's {goal.metric} is "
            f"{fresh['winner']:.4g} and the start's {fresh['start']:.4g}; {goal.better} is better."
        )
    if goal.warning:
        print(goal.warning)
