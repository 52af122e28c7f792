"""What a command prints and draws when its jobs are over."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from tabulate import tabulate

from saddlelab.engine.result import Result
from saddlelab.errors import InputError
from saddlelab.experiment.job import Job
from saddlelab.experiment.objective import badness
from saddlelab.experiment.pictures import draw_portrait
from saddlelab.experiment.session import Session
from saddlelab.tracking.location import is_server

_MAX_ROWS = 30


def print_table(jobs: Sequence[Job]) -> None:
    shown = list(jobs)
    if len(jobs) > _MAX_ROWS:
        shown.sort(key=lambda job: badness(job.result) if job.result else math.inf)
    headers = ["run", "status", "metric", "final mean", "± std", "slope (95%)", "oracle calls"]
    print(tabulate([_row(job) for job in shown[:_MAX_ROWS]], headers, disable_numparse=True))
    if len(jobs) > _MAX_ROWS:
        diverged = sum(bool(job.result and job.result.diverged_seeds) for job in jobs)
        print(f"These are the best {_MAX_ROWS} of {len(jobs)} jobs; {diverged} diverged.")
        _print_assumptions([job.result for job in jobs if job.result])
    _print_theory(shown[:_MAX_ROWS])
    if reused := sum(job.reused for job in jobs):
        print(f"{reused} of {len(jobs)} jobs had finished before; run.force=true runs them again.")


def _print_assumptions(results: Sequence[Result]) -> None:
    for metric, result in {result.main_metric: result for result in results}.items():
        if result.scales[metric].higher_is_better is None:
            way = "higher" if result.higher_is_better() else "lower"
            print(f"The metric {metric} does not say which way is better; {way} was taken to be.")


def _print_theory(jobs: Sequence[Job]) -> None:
    names: dict[str, list[str]] = {}
    for job in jobs:
        if job.result and "theory" in job.result.notes:
            names.setdefault(job.result.notes["theory"], []).append(job.name)
    for note, sharing in names.items():
        who = (
            ", ".join(sharing) if len(sharing) < 4 else f"{sharing[0]} and {len(sharing) - 1} more"
        )
        print(f"Theory: {note}" if len(sharing) == len(jobs) else f"Theory, {who}: {note}")


def _row(job: Job) -> list[str]:
    result = job.result
    if result is None:
        return [job.name, "failed"]
    status = result.status
    if result.diverged_seeds:
        status += f" ({len(result.diverged_seeds)} of {len(result.seeds)} seeds)"
    numbers = [(result.mean()[-1], ".3g"), (result.std()[-1], ".2g"), (result.slope(), ".2f")]
    cells = [format(value, style) if math.isfinite(value) else "–" for value, style in numbers]
    low, high = result.slope_interval()
    if math.isfinite(low):
        cells[-1] += f" ± {(high - low) / 2:.2f}"
    return [job.name, status, result.main_metric, *cells, f"{result.oracle_calls:,}"]


def draw_comparison(jobs: Sequence[Job], folder: Path) -> list[Path]:
    from saddlelab.report.figure import save_comparison
    from saddlelab.report.series import Series

    series = [Series(j.name, j.resolved["optimizer"]["name"], j.result) for j in jobs if j.result]
    if not series:
        return []
    return save_comparison(series, folder / "comparison") + draw_portrait(jobs, folder)


def print_places(session: Session, folder: Path, figures: Sequence[Path] = ()) -> None:
    print(f"\nResults: {shown_path(folder)}")
    for figure in figures:
        if figure.suffix == ".png":
            print(f"Figure:  {shown_path(figure)}")
    tracker = session.tracker
    if tracker and not tracker.lost:
        how = "" if is_server(tracker.uri) else "; `saddlelab ui` shows it"
        print(f"MLflow:  experiment {tracker.experiment!r} on {tracker.uri}{how}")


def shown_path(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def raise_failures(jobs: Sequence[Job]) -> None:
    if failed := [job for job in jobs if job.error]:
        if len(jobs) == 1:
            raise InputError(failed[0].error)
        lines = [f"  {job.describe()}\n    {job.error}" for job in failed]
        raise InputError("\n".join([f"{len(failed)} of {len(jobs)} jobs failed:", *lines]))
