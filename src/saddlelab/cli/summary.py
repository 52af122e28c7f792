"""What a command prints when its jobs are over."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from tabulate import tabulate

from saddlelab.cli.advice import advice
from saddlelab.core.errors import InputError
from saddlelab.lab.job import Outcome, failures
from saddlelab.lab.objective import badness
from saddlelab.lab.session import Session
from saddlelab.report.findings import findings
from saddlelab.report.leaderboard import Leaderboard
from saddlelab.report.overview import spread
from saddlelab.report.result import Result
from saddlelab.report.tuning import BEST_CONFIG, Tuning
from saddlelab.tracking.location import is_server

_MAX_ROWS = 30
_STEPS_FOR_A_SLOPE = 100  # in fewer, the last decade is all transient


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
    if fresh["ratio"] and better == "lower":
        print(
            f"Over the last fifth of the steps, the winner is at {fresh['ratio']:.3g}× the start."
        )
    elif None not in (fresh["start"], fresh["winner"]):
        print(
            f"Over the last fifth of the steps, the winner's {tuning.winner.main_metric} is "
            f"{fresh['winner']:.4g} and the start's {fresh['start']:.4g}; {better} is better."
        )
    _conclude(session)


def print_leaderboard(board: Leaderboard, session: Session) -> None:
    print(
        f"{board}\nleaderboard.csv has the errors, paired differences, divergence rates and floors."
    )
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
    for line in advice(outcomes):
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
    return [status, result.main_metric, *cells, f"{result.oracle_calls:,}"]


def _conclude(session: Session) -> None:
    assert session.folder
    print(f"\nResults: {_shown_path(session.folder)}")
    for file in session.files or sorted(session.folder.glob("*.png")):
        if file.name == BEST_CONFIG:
            print(f"Rerun:   saddlelab sweep {_shown_path(file)}")
        elif title := {".png": "Figure:", ".html": "Page:"}.get(file.suffix):
            print(f"{title:<9}{_shown_path(file)}")
    if (tracker := session.tracker) and not tracker.lost:
        how = "" if is_server(tracker.uri) else "; `saddlelab ui` shows it"
        print(f"MLflow:  experiment {tracker.experiment!r} on {tracker.uri}{how}")
    if troubles := [text for text in (failures(session.outcomes), session.loss) if text]:
        raise InputError("\n".join(troubles))


def _shown_path(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)
