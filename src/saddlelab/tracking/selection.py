"""Chooses tracked runs and reads their results back. It creates nothing in the store."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from saddlelab.engine.result import Result
from saddlelab.errors import InputError, suggest
from saddlelab.io.results import RESULT_FILES, companions, load_result
from saddlelab.tracking.location import check_reachable, local_folder, root_cause, sqlite_path
from saddlelab.tracking.store import PARENT_TAG, SWEEP_TAG, open_store, search_runs
from saddlelab.tracking.tracker import FORMAT

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

DEFAULT_EXPERIMENT = "saddlelab"


@dataclass(frozen=True)
class TrackedRun:
    id: str
    name: str
    result: Result


@dataclass
class Selection:
    runs: list[TrackedRun] = field(default_factory=list)  # oldest first
    left_out: Counter[str] = field(default_factory=Counter)  # by reason
    unreadable: list[str] = field(default_factory=list)  # one message for each such run

    def omissions(self) -> str:
        counts = ", ".join(f"{reason}: {count}" for reason, count in self.left_out.items() if count)
        return f"Left out {self.left_out.total()} ({counts})." if counts else ""


def select(
    uri: str, experiment: str | None, parents: Sequence[str], condition: str | None
) -> Selection:
    """The runs that meet every selector given. `uri` is concealed, as `tracking_uri` gives it."""
    if (path := sqlite_path(uri)) and not (path.is_file() and path.stat().st_size):
        raise InputError(
            f"There are no runs at {path}. Start in the folder where you ran them, or give --uri"
        )
    check_reachable("--uri", uri)
    client = open_store(uri)
    from mlflow.exceptions import MlflowException

    try:
        # A parent names its runs well enough, whichever experiment holds it.
        experiments = _experiments(client, experiment or (None if parents else DEFAULT_EXPERIMENT))
        family = _parent_ids(client, experiments, parents)
        runs = _matches(client, experiments, family, condition)
    except MlflowException as error:
        raise InputError(f"--uri: cannot read {uri}: {root_cause(error)}") from None

    selection = Selection()
    for run in sorted(runs, key=lambda run: run.info.start_time or 0):
        name = run.info.run_name or run.info.run_id
        if reason := _reason_to_omit(run, filtered=bool(condition)):
            selection.left_out[reason] += 1
            continue
        try:
            selection.runs.append(TrackedRun(run.info.run_id, name, _result(client, uri, run)))
        except InputError as error:
            selection.left_out["without readable results"] += 1
            selection.unreadable.append(f"Cannot read run {name!r} ({run.info.run_id}): {error}")
    return selection


def _experiments(client: MlflowClient, name: str | None) -> list[str]:
    page = client.search_experiments()
    known = {one.name: one.experiment_id for one in page}
    while page.token:
        page = client.search_experiments(page_token=page.token)
        known |= {one.name: one.experiment_id for one in page}
    if name is None:
        return list(known.values())
    if name not in known:
        raise InputError(f"--experiment: there is none named {name!r}. {suggest(name, known)}")
    return [known[name]]


def _parent_ids(client: MlflowClient, experiments: list[str], wanted: Sequence[str]) -> list[str]:
    if not wanted:
        return []
    # Names are compared here, so that none becomes part of a query.
    sweeps = list(search_runs(client, experiments, f"tags.`{SWEEP_TAG}` != ''"))
    by_name = {run.info.run_name: run.info.run_id for run in reversed(sweeps)}
    known = by_name | {run.info.run_id: run.info.run_id for run in sweeps}
    for word in wanted:
        if word not in known:
            hint = suggest(word, list(by_name)[-20:]) if by_name else "No sweep is tracked there"
            raise InputError(f"--parent: no sweep has the name or id {word!r}. {hint}")
    return list(dict.fromkeys(known[word] for word in wanted))


def _matches(
    client: MlflowClient, experiments: list[str], parents: list[str], condition: str | None
) -> list[Run]:
    from mlflow.exceptions import MlflowException

    if not condition:
        queries = [f"tags.`{PARENT_TAG}` = '{parent}'" for parent in parents] or [""]
        return [run for query in queries for run in search_runs(client, experiments, query)]
    try:
        runs = list(search_runs(client, experiments, condition))
    except (MlflowException, ValueError) as error:
        if getattr(error, "error_code", None) not in (None, "INVALID_PARAMETER_VALUE"):
            raise
        raise InputError(
            f"--filter: {root_cause(error)}\nAn example: --filter \"params.optimizer = 'dseg'\""
        ) from None
    return [run for run in runs if not parents or run.data.tags.get(PARENT_TAG) in parents]


def _reason_to_omit(run: Run, *, filtered: bool) -> str | None:
    tags = run.data.tags
    if "saddlelab.format" not in tags:
        return "not made by saddlelab"
    if tags["saddlelab.format"] not in map(str, range(1, FORMAT + 1)):
        return "made by a newer saddlelab"
    if SWEEP_TAG in tags:
        return "parents"
    if not filtered and tags.get("saddlelab.role", "").startswith("trial "):
        return "tuning trials"
    # A filter can ask for a stopped run, if that got as far as logging a result.
    if run.info.status != "FINISHED" and not (filtered and "saddlelab.status" in tags):
        return "unfinished"
    return None


def _result(client: MlflowClient, uri: str, run: Run) -> Result:
    if folder := local_folder(run.info.artifact_uri):
        # MLflow records absolute paths, which go stale when a store's folder is moved.
        if (database := sqlite_path(uri)) and not folder.is_dir():
            moved = database.parent / "mlartifacts" / run.info.run_id / "artifacts"
            folder = moved if moved.is_dir() else folder
        return load_result(folder / RESULT_FILES[0])

    with tempfile.TemporaryDirectory() as temporary:
        try:
            client.download_artifacts(run.info.run_id, RESULT_FILES[0], temporary)
            for name in companions(Path(temporary)):
                client.download_artifacts(run.info.run_id, name, temporary)
        except Exception as error:  # each artifact store has its own family of errors
            raise InputError(f"its result files did not download: {root_cause(error)}") from None
        return load_result(temporary)
