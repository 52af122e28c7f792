"""The runs of one command: opening, filling and closing them, through MLflow's client."""

from __future__ import annotations

import getpass
import logging
import platform
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from saddlelab.tracking.location import root_cause
from saddlelab.tracking.owners import has_ended, this_owner
from saddlelab.tracking.records import Record
from saddlelab.tracking.store import (
    JOB_TAG,
    PARENT_TAG,
    SWEEP_TAG,
    follow_move,
    open_experiment,
    open_store,
    search_runs,
    store_lock,
)
from saddlelab.version import __version__

log = logging.getLogger(__name__)

FORMAT = 1
_OWNER = "saddlelab.owner"
_P = ParamSpec("_P")
_T = TypeVar("_T")


def _unless_lost(
    method: Callable[Concatenate[Tracker, _P], _T],
) -> Callable[Concatenate[Tracker, _P], _T | None]:
    @wraps(method)
    def surviving(self: Tracker, /, *arguments: _P.args, **options: _P.kwargs) -> _T | None:
        try:
            return None if self.lost else method(self, *arguments, **options)
        except Exception as error:
            self.lost = root_cause(error)
            log.warning("Tracking to %s failed (%s). The work goes on.", self.uri, self.lost)
            return None

    return surviving


class Tracker:
    """Losing the store never stops the work: `lost` then says why, and calls return None."""

    def __init__(
        self, uri: str, experiment: str | None, home: Path, within: str | None = None
    ) -> None:
        """`within` is a run of the user's own. Ours go under it, and into its experiment."""
        self.uri, self._home, self.within = uri, home, within
        self.lost: str | None = None
        self._client = open_store(uri)
        follow_move(self._client, uri)
        if within:
            number = self._client.get_run(within).info.experiment_id
            experiment = self._client.get_experiment(number).name
        opened = open_experiment(self._client, uri, experiment)
        self.experiment, self._experiment_id = opened.name, opened.experiment_id
        self.owner = this_owner(home)
        self._tags = _provenance(home) | {"saddlelab.format": str(FORMAT), _OWNER: self.owner}
        self._tags |= {PARENT_TAG: within} if within else {}
        with suppress(KeyError, OSError):  # a container's user may have no name
            self._tags["mlflow.user"] = getpass.getuser()
        self._sent: dict[str, set[tuple[str, int]]] = {}  # by run: its points so far
        self._deleted: set[str] = set()
        self._beside_the_work = ThreadPoolExecutor(1)
        self._sending: Future | None = None
        self._close_orphans()

    def _search(self, condition: str) -> list[Any]:
        return list(search_runs(self._client, [self._experiment_id], condition))

    @_unless_lost
    def _close_orphans(self) -> None:
        for run in self._search("attributes.status = 'RUNNING'"):
            # It may have finished between the search and the look at its owner.
            ended = has_ended(run.data.tags.get(_OWNER, ""), self._home)
            if ended and self._client.get_run(run.info.run_id).info.status == "RUNNING":
                self.close(run.info.run_id, "KILLED")

    @_unless_lost
    def has_finished(self, run_id: str | None) -> bool:
        """False also for a run that this store does not have."""
        found = self._search(f"attributes.run_id = '{run_id}'") if run_id else []
        return any(run.info.status == "FINISHED" for run in found)

    @_unless_lost
    def open_parent(self, name: str, sweep: str, *, reuse: bool) -> str:
        """The parent run of the sweep with this key: the one that it had before, if any."""
        sweep += f" in {self.within}" if self.within else ""
        with store_lock(self.uri):
            for run in self._search(f"tags.`{SWEEP_TAG}` = '{sweep}'") if reuse else []:
                self._client.set_tag(run.info.run_id, _OWNER, self.owner)
                self._client.update_run(run.info.run_id, "RUNNING")
                return run.info.run_id
            return self._create(name, {SWEEP_TAG: sweep})

    @_unless_lost
    def finished_children(self, parent: str | None) -> dict[str, str]:
        """Run ids, by job."""
        condition = f"tags.`{PARENT_TAG}` = '{parent}' and attributes.status = 'FINISHED'"
        runs = self._search(condition) if parent else []
        return {run.data.tags.get(JOB_TAG, ""): run.info.run_id for run in runs}

    @_unless_lost
    def open_run(self, name: str, job: str, parent: str | None, tags: dict[str, str]) -> str:
        family = {PARENT_TAG: parent} if parent else {}
        return self._create(name, {JOB_TAG: job} | tags | family)

    def _create(self, name: str, tags: dict[str, str]) -> str:
        run = self._client.create_run(self._experiment_id, tags=self._tags | tags, run_name=name)
        return run.info.run_id

    def log_meanwhile(self, records: Mapping[str, Record]) -> None:
        """Returns at once. If the last ones are still on their way, later ones will do."""
        if not self._sending or self._sending.done():
            self._sending = self._beside_the_work.submit(
                lambda: [self._send(run_id, record, ()) for run_id, record in records.items()]
            )

    def _catch_up(self) -> None:
        if self._sending:
            self._sending.result()

    def log(self, run_id: str, record: Record, files: Iterable[Path]) -> None:
        """A point that the run has already is not sent again."""
        self._catch_up()
        self._send(run_id, record, files)

    @_unless_lost
    def _send(self, run_id: str, record: Record, files: Iterable[Path]) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now, sent = int(time.time() * 1000), self._sent.setdefault(run_id, set())
        metrics = [Metric(k, v, now, step) for k, v, step in record.points if (k, step) not in sent]
        params = [] if sent else [Param(*pair) for pair in record.params.items()]
        tags = [RunTag(*pair) for pair in record.tags.items()]
        with self._unless_deleted(run_id):
            for file in files:
                self._client.log_artifact(run_id, str(file))
            if metrics or params or tags:
                self._client.log_batch(run_id, metrics, params, tags, synchronous=True)
        sent.update((metric.key, metric.step) for metric in metrics)

    @_unless_lost
    def close(self, run_id: str, status: str) -> None:
        self._sent.pop(run_id, None)
        with self._unless_deleted(run_id):
            self._client.set_terminated(run_id, status)

    @contextmanager
    def _unless_deleted(self, run_id: str) -> Iterator[None]:
        """Someone may delete a run while it is open, which is no reason to stop tracking others."""
        from mlflow.exceptions import MlflowException

        try:
            yield
        except MlflowException:
            if self._search(f"attributes.run_id = '{run_id}'"):
                raise
            if run_id not in self._deleted:
                log.warning("The run %s was deleted from MLflow, and is left out.", run_id)
            self._deleted.add(run_id)

    @_unless_lost
    def close_own(self, status: str) -> None:
        """Closes whatever this process still has open, even a run that it was just creating."""
        self._beside_the_work.shutdown()
        for run in self._search("attributes.status = 'RUNNING'"):
            if run.data.tags.get(_OWNER) == self.owner:
                self.close(run.info.run_id, status)


@cache
def _provenance(home: Path) -> dict[str, str]:
    """Tags that say what a run was made with."""
    tags = {f"version.{name}": version(name) for name in ("torch", "numpy", "hydra-core", "mlflow")}
    tags |= {
        "version.saddlelab": __version__,
        "version.python": platform.python_version(),
        "mlflow.source.name": "saddlelab",
    }
    try:
        command = ["git", "rev-parse", "--verify", "HEAD"]
        commit = subprocess.run(command, cwd=home, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return tags
    return tags | {"mlflow.source.git.commit": commit.stdout.strip()}
