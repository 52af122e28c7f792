"""What a command prints when its jobs are over."""

import json
import math
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from saddlelab.core.errors import InputError
from saddlelab.engine.recording import is_loop
from saddlelab.lab.build import build
from saddlelab.lab.catalogue import ROOT, choices, read_yaml, sections_of
from saddlelab.lab.job import Job, Outcome, failures
from saddlelab.lab.objective import badness
from saddlelab.lab.process import environment
from saddlelab.lab.recipe_files import CONTEST
from saddlelab.lab.session import Session
from saddlelab.report.findings import findings
from saddlelab.report.leaderboard import Leaderboard
from saddlelab.report.overview import spread
from saddlelab.report.result import Result
from saddlelab.report.tuning import BEST_CONFIG, Tuning
from saddlelab.report.verdict import verdict
from saddlelab.tracking.location import is_server
from saddlelab.tracking.records import flatten

_MAX_ROWS = 30
_STEPS_FOR_A_SLOPE = 100  # in fewer, the last decade is all transient
_MOST_LINES, _MOST_CHARACTERS, _LEAST_CALLS = 8, 400, 10_000
# What says which game is played, and where its results go.
_KEPT = (
    *("problem.", "constraints.", "run.instances", "run.seed", "run.dtype", "run.device"),
    *("run.metric", "tracking.enabled", "tracking.uri"),
)


def print_jobs(session: Session) -> None:
    """Like the others here, it ends by raising whatever went wrong."""
    _print_table(session.outcomes)
    _conclude(session)


def print_tuning(tuning: Tuning, session: Session) -> None:
    summary, fresh = tuning.summary, tuning.summary["fresh_seeds"]
    print(tuning.caption())
    for key, value in tuning.best_params.items():
        edge = "    (on the edge of its range)" * (key in summary["on_edge"])
        print(f"  {key}={f'{value:.6g}' if isinstance(value, float) else value}{edge}")
    print(f"\n{tuning.where().capitalize()}:")
    _print_table(session.outcomes)
    better = "lower" if summary["direction"] == "minimize" else "higher"
    when = "At the end" if is_loop(tuning.winner) else "Over the last fifth of the steps"
    winner = f"{when}, the winner"
    if summary["start_wins"] or (fresh["start"] is not None and fresh["start"] == fresh["winner"]):
        print("No trial beat the start. More trials or other ranges may.")
    elif fresh["ratio"] and better == "lower":
        print(f"{winner} is at {fresh['ratio']:.3g}× the start.")
    elif None not in (fresh["start"], fresh["winner"]):
        both = f"{fresh['winner']:.4g} and the start's {fresh['start']:.4g}"
        print(f"{winner}'s {tuning.winner.main_metric} is {both}; {better} is better.")
    _conclude(session)


def print_leaderboard(board: Leaderboard, session: Session) -> None:
    print(board)
    _conclude(session)


def redo(folder: Path, out: Path) -> None:
    from saddlelab.lab.redo import redo

    board, session, comparison = redo(folder, out)
    print(f"{board}\n{comparison}")
    _conclude(session)


def _print_table(outcomes: Sequence[Outcome]) -> None:
    shown, count = list(outcomes), len(outcomes)
    if count > _MAX_ROWS:
        shown.sort(key=lambda outcome: badness(outcome.result) if outcome.result else math.inf)
    headers = ["run", "status", "metric", "final mean", "± std", "slope (95%)", "oracle calls"]
    rows = [[outcome.job.name, *_cells(outcome.result)] for outcome in shown[:_MAX_ROWS]]
    print(tabulate(rows, headers, disable_numparse=True))
    if count > _MAX_ROWS:
        results = [outcome.result for outcome in outcomes if outcome.result]
        diverged = sum(bool(result.diverged_seeds) for result in results)
        print(f"These are the best {_MAX_ROWS} of {count} jobs; {diverged} diverged.")
        _print_assumptions(results)
    if found := findings({o.job.name: o.result for o in shown[:_MAX_ROWS] if o.result}):
        print(found)
    for line in _advice(outcomes):
        print(line)
    if reused := sum(outcome.reused for outcome in outcomes):
        print(f"{reused} of {count} jobs had finished before; run.force=true runs them again.")


def _print_assumptions(results: Sequence[Result]) -> None:
    for metric, result in {result.main_metric: result for result in results}.items():
        if result.scales[metric].higher_is_better is None:
            way = "higher" if result.higher_is_better() else "lower"
            print(f"The metric {metric} does not say which way is better; {way} was taken to be.")


def _cells(result: Result | None) -> list[str]:
    if result is None:
        return ["failed"]
    status = result.status
    if result.diverged_seeds:
        status += f" ({len(result.diverged_seeds)} of {len(result.seeds)} seeds)"
    slope = result.slope() if result.steps[-1] >= _STEPS_FOR_A_SLOPE else math.nan
    numbers = [(result.mean()[-1], ".3g"), (spread(result), ".2g"), (slope, ".2f")]
    cells = [format(value, style) if math.isfinite(value) else "–" for value, style in numbers]
    low, high = result.slope_interval()
    if math.isfinite(low + slope):
        cells[-1] += f" ± {(high - low) / 2:.2f}"
    calls = "–" if is_loop(result) else f"{result.oracle_calls:,}"
    return [status, result.main_metric, *cells, calls]


def _conclude(session: Session) -> None:
    assert session.folder
    print(f"\nResults: {_shown_path(session.folder)}")
    for file in session.files or sorted(session.folder.glob("*.png")):
        if file.name == BEST_CONFIG:
            print(f"Rerun:   saddlelab sweep {_shown_path(file)}")
        elif file.name == CONTEST:
            print(f"Redo:    saddlelab redo {shlex.quote(_shown_path(file.parent))}")
        elif title := {".png": "Figure:", ".html": "Page:"}.get(file.suffix):
            print(f"{title:<9}{_shown_path(file)}")
    if (tracker := session.tracker) and not tracker.lost:
        how = "" if is_server(tracker.uri) else "; `saddlelab ui` shows it"
        print(f"MLflow:  experiment {tracker.experiment!r} on {tracker.uri}{how}")
    if troubles := [text for text in (failures(session.outcomes), session.loss) if text]:
        raise InputError("\n".join(troubles))


def _shown_path(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def _advice(outcomes: Sequence[Outcome]) -> list[str]:
    """How each run did, and the command to try after a poor one."""
    ran = [(outcome.job, outcome.result) for outcome in outcomes if outcome.result]
    lines = []
    if len(ran) > _MOST_LINES:
        count = sum(verdict(result).poor for _, result in ran)
        lines = [f"{count} of the {len(ran)} runs did poorly. The best:" if count else "The best:"]
        ran = [min(ran, key=lambda pair: badness(pair[1]))]
    verdicts = [verdict(result) for _, result in ran]
    for (job, _), (words, _) in zip(ran, verdicts, strict=True):
        lines.append(f"{job.name}: {words}" if len(outcomes) > 1 else words)
    by_problem: dict[str, list[tuple[Job, Result, bool]]] = defaultdict(list)
    for (job, result), (_, poor) in zip(ran, verdicts, strict=True):
        by_problem[str(job.problem_sections)].append((job, result, poor))
    for runs in by_problem.values():
        # Where auto is among them, it alone may need advice.
        runs = [run for run in runs if _is_auto(run[0])] or runs
        if all(
            poor and not job.is_loop for job, _, poor in runs
        ):  # else the table has a better run already
            lines.append(_next(*runs[0][:2]))
    return lines


def _is_auto(job: Job) -> bool:
    return job.config["optimizer"]["name"] == "auto"


def _next(job: Job, result: Result) -> str:
    with environment(job.env):
        problem = build(job).problem
    calls, command = max(result.oracle_calls, _LEAST_CALLS), "run"
    untuned = problem.hints.untuned
    tried = job.config["optimizer"]["name"] == untuned
    if tried and problem.facts.monotone and not result.diverged_seeds:
        method, calls = {"optimizer": untuned}, 10 * calls
    elif tried:
        method, command = {"optimizer": "dseg"}, "sweep tune"
    elif problem.facts.monotone or problem.facts.affine:
        method = {"optimizer": untuned}
    else:  # auto is no match for a tuned method on a neural game
        method, command = _changed(job, "optimizer", ("optimizer.",)), "sweep tune"
    if result.diverged_seeds:  # it ended early
        calls = max(job.resolved["run"]["calls"] or job.resolved["run"]["steps"], _LEAST_CALLS)
    keys = _changed(job, "problem", _KEPT) | method | {"run.calls": calls}
    line = f"saddlelab {command} {shlex.join(f'{k}={_text(v)}' for k, v in keys.items())}"
    if len(line) > _MOST_CHARACTERS or not line.isprintable() or re.search(r"\*\*\*|\${|\\", line):
        line = f"saddlelab {command} optimizer={method['optimizer']} run.calls={calls}"
        line += ", with the same problem"
    return f"Try:     {line}"


def _changed(job: Job, group: str, prefixes: tuple[str, ...]) -> dict[str, Any]:
    """The overrides that choose the job's problem or optimizer, and set keys with `prefixes`."""
    section = job.config[group]
    by_name = section["name"] in choices(group) and "factory" not in section
    name = section["name"] if by_name else "custom"
    defaults = flatten(read_yaml(ROOT / "conf" / "config.yaml"))
    defaults |= flatten(sections_of(group, name))
    return {group: name} | {
        key if key in defaults else f"+{key}": value
        for key, value in flatten(job.config).items()
        if key.startswith(prefixes) and value != defaults.get(key, ())
        if not key.startswith((f"{group}.name", f"{group}.search"))
    }


def _text(value: Any) -> str:
    """As Hydra reads it back."""
    bare = isinstance(value, str) and re.fullmatch(r"[a-zA-Z_./][\w./:-]*", value, re.ASCII)
    if bare and not re.fullmatch(r"(?i)true|false|null|inf|nan|\.\d.*", value):
        return value
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
