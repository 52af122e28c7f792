"""Chooses tracked runs and reads their results back. It creates nothing in the store."""

from __future__ import annotations

import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from saddlelab.core.errors import InputError, suggest
from saddlelab.report.result import Result, load_result
from saddlelab.results.files import RESULT_FILES, companions
from saddlelab.tracking.location import (
    check_reachable,
    default_experiment,
    local_folder,
    root_cause,
    sqlite_path,
)
from saddlelab.tracking.records import params
from saddlelab.tracking.store import (
    JOB_TAG,
    PARENT_TAG,
    SWEEP_TAG,
    all_experiments,
    artifact_root,
    open_store,
    search_runs,
)
from saddlelab.tracking.tracker import FORMAT

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_MAX_SETTINGS = 3  # in a label


@dataclass
class Selection:
    subject: str  # what was asked for, in words
    parents: list[Run]
    runs: list[tuple[str, Result]] = field(default_factory=list)  # with their names; oldest first
    left_out: Counter[str] = field(default_factory=Counter)  # by reason
    unreadable: list[str] = field(default_factory=list)  # one message for each such run

    def omissions(self) -> str:
        counts = ", ".join(f"{reason}: {count}" for reason, count in self.left_out.items() if count)
        return f"Left out {self.left_out.total()} ({counts})." if counts else ""

    def labelled(self) -> list[tuple[str, Result]]:
        """Equal names on one problem gain the settings that differ, or else their id's start."""
        groups: dict[tuple[str, str | None], dict[str, dict[str, str]]] = {}
        for name, result in self.runs:
            settings = params(result.config)
            groups.setdefault((name, settings.get("problem")), {})[str(result.run_id)] = settings
        labels = {}
        for (name, _), group in groups.items():
            keys = dict.fromkeys(key for settings in group.values() for key in settings)
            differing = [key for key in keys if len({one.get(key) for one in group.values()}) > 1]
            marks = {
                run_id: ", ".join(f"{k}={one[k]}" for k in differing[:_MAX_SETTINGS] if k in one)
                for run_id, one in group.items()
            }
            distinct = len(set(marks.values())) == len(group)
            for run_id, mark in marks.items():
                mark = mark if distinct else run_id[:8]
                labels[run_id] = f"{name} [{mark}]" if mark else name
        return [(labels[str(result.run_id)], result) for _, result in self.runs]


class Reader:
    """Of one store. `uri` is concealed, as `tracking_uri` gives it."""

    def __init__(self, uri: str) -> None:
        if (path := sqlite_path(uri)) and not (path.is_file() and path.stat().st_size):
            raise InputError(
                f"There are no runs at {path}. Start in the folder where you ran them, "
                "or give --uri"
            )
        check_reachable("--uri", uri)
        self._uri, self._client = uri, open_store(uri)

    def select(
        self, experiment: str | None, parents: Sequence[str], condition: str | None
    ) -> Selection:
        """The runs that meet every selector given."""
        from mlflow.exceptions import MlflowException

        client = self._client
        try:
            if not (experiment or parents):  # a parent names its runs, wherever they are
                by_id = os.environ.get("MLFLOW_EXPERIMENT_ID", "")
                experiment = default_experiment() or client.get_experiment(by_id).name
            experiments = _experiments(client, experiment)
            family = _parents(client, experiments, parents)
            runs = _matches(client, experiments, [run.info.run_id for run in family], condition)
        except MlflowException as error:
            raise InputError(f"--uri: cannot read {self._uri}: {root_cause(error)}") from None
        subject = ", ".join(parents or [str(experiment)]) + f", where {condition}" * bool(condition)
        selection = Selection(subject, family)
        origins: dict[tuple, str] = {}
        for run in sorted(runs, key=lambda run: run.info.start_time or 0)[::-1]:
            name = run.info.run_name or run.info.run_id
            if reason := _reason_to_omit(run, filtered=bool(condition)):
                selection.left_out[reason] += 1
                continue
            try:
                result = self.result(run)
            except InputError as error:
                selection.left_out["without readable results"] += 1
                selection.unreadable += [f"Cannot read run {name!r} ({run.info.run_id}): {error}"]
                continue
            origin = run.data.tags.get(PARENT_TAG, run.info.run_id)
            if {origins.setdefault(mark, origin) for mark in _marks(run, result)} - {origin}:
                selection.left_out["repeated by a later run"] += 1
            else:
                selection.runs.insert(0, (name, result))
        return selection

    def job(self, run_id: str) -> Run | None:
        """None unless this is the id of a job's run."""
        if not (len(run_id) == 32 and run_id.isalnum()):
            return None
        condition = f"attributes.run_id = '{run_id}' and tags.`{JOB_TAG}` != ''"
        return next(search_runs(self._client, _experiments(self._client, None), condition), None)

    def result(self, run: Run) -> Result:
        with self.artifacts(run, RESULT_FILES[:1], companions) as folder:
            return replace(load_result(folder / RESULT_FILES[0]), run_id=run.info.run_id)

    @contextmanager
    def artifacts(
        self, run: Run, names: Sequence[str], more: Callable[[Path], Sequence[str]] | None = None
    ) -> Iterator[Path]:
        """A folder with those of `names` that the run has, and with `more` of that folder."""
        run_id = run.info.run_id
        if folder := local_folder(run.info.artifact_uri):
            # Its path is stale if the store's folder was moved, and nothing was tracked since.
            if (database := sqlite_path(self._uri)) and not folder.is_dir():
                moved = artifact_root(database) / run_id / "artifacts"
                folder = moved if moved.is_dir() else folder
            yield folder
            return
        with tempfile.TemporaryDirectory() as temporary:
            try:
                stored = {file.path for file in self._client.list_artifacts(run_id)}
                for name in stored.intersection(names):
                    self._client.download_artifacts(run_id, name, temporary)
                for name in more(Path(temporary)) if more else ():
                    self._client.download_artifacts(run_id, name, temporary)
            except Exception as error:  # each artifact store has its own family of errors
                raise InputError(f"its files did not download: {root_cause(error)}") from None
            yield Path(temporary)


def _marks(run: Run, result: Result) -> list[tuple]:
    """Two runs that share one of these are the same job, unless the user named them apart."""
    if run.info.status != "FINISHED":
        return []
    tags = run.data.tags
    given_name = None if PARENT_TAG in tags else result.config.get("tracking", {}).get("name")
    outcome = run.info.run_name, str(params(result.config)), result.curve().tobytes()
    return [(tags.get(JOB_TAG, run.info.run_id), given_name), outcome]


def _experiments(client: MlflowClient, name: str | None) -> list[str]:
    known = {one.name: one.experiment_id for one in all_experiments(client)}
    if name is None:
        return list(known.values())
    if name not in known:
        raise InputError(f"--experiment: there is none named {name!r}. {suggest(name, known)}")
    return [known[name]]


def _parents(client: MlflowClient, experiments: list[str], wanted: Sequence[str]) -> list[Run]:
    if not wanted:
        return []
    # Names are compared here, so that none becomes part of a query.
    sweeps = list(search_runs(client, experiments, f"tags.`{SWEEP_TAG}` != ''"))
    by_name = {run.info.run_name: run for run in reversed(sweeps)}
    known = by_name | {run.info.run_id: run for run in sweeps}
    for word in wanted:
        if word not in known:
            hint = suggest(word, list(by_name)[-20:]) if by_name else "No sweep is tracked there"
            raise InputError(f"--parent: no sweep has the name or id {word!r}. {hint}")
    return list({known[word].info.run_id: known[word] for word in wanted}.values())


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
