"""Opens an MLflow store and its experiment, safely when several commands start at once."""

from __future__ import annotations

import logging
import os
import sqlite3
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from saddlelab.core.errors import InputError
from saddlelab.core.private_names import find, require
from saddlelab.credentials import reveal
from saddlelab.results.atomic import atomic_path
from saddlelab.results.disk import is_full
from saddlelab.tracking.location import (
    check_reachable,
    configure_mlflow,
    local_folder,
    root_cause,
    sqlite_path,
    sqlite_uri,
)

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment, Run

PARENT_TAG, SWEEP_TAG, JOB_TAG = "mlflow.parentRunId", "saddlelab.sweep", "saddlelab.job"
# Without this the interface opens an experiment on its page for language models.
_OPENS_ON_RUNS = {"mlflow.experimentKind": "custom_model_development"}
log = logging.getLogger(__name__)


def open_store(uri: str) -> MlflowClient:
    check_reachable("tracking.uri", uri)
    configure_mlflow()
    from mlflow import MlflowClient

    logging.getLogger("alembic").setLevel(logging.WARNING)
    logging.getLogger("mlflow.store.db.utils").addFilter(_is_not_a_full_disk)
    try:
        path = sqlite_path(uri)
        with store_lock(uri):
            if path and not path.exists():
                _create_sqlite(path)
            return MlflowClient(reveal(uri))
    except Exception as error:
        raise InputError(f"tracking.uri: cannot open {uri}: {root_cause(error)}") from None


def _is_not_a_full_disk(record: logging.LogRecord) -> bool:
    """MLflow would print a traceback for it, before we say it in one line."""
    error = record.exc_info[1] if record.exc_info else None
    return not (error and is_full(error))


def store_lock(uri: str) -> AbstractContextManager[Any]:
    path = sqlite_path(uri)
    return FileLock(f"{path}.lock") if path else nullcontext()


def _create_sqlite(path: Path) -> None:
    """The schema takes seconds to build, and a half-built one could never be opened."""
    if not (make_store := find("mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore")):
        return

    # Its hundreds of commits would each wait for the disk, so it is built in memory.
    memory = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(memory, uri=True)) as built, atomic_path(path) as draft:
        store = make_store(f"sqlite:///{memory}&uri=true", artifact_root(path).as_uri())
        store.engine.dispose()
        with closing(sqlite3.connect(draft)) as copy:
            built.backup(copy)


def artifact_root(database: Path) -> Path:
    return database.parent / "mlartifacts"


def open_experiment(client: MlflowClient, uri: str, name: str | None) -> Experiment:
    """Without a name, the one that MLFLOW_EXPERIMENT_ID gives."""
    from mlflow.exceptions import MlflowException

    path = sqlite_path(uri)
    try:
        name = name or client.get_experiment(os.environ["MLFLOW_EXPERIMENT_ID"]).name
        if client.get_experiment_by_name(name) is None:
            try:
                root = artifact_root(path).as_uri() if path else None
                client.create_experiment(name, root, _OPENS_ON_RUNS)
            except MlflowException:
                if client.get_experiment_by_name(name) is None:  # else another command won
                    raise
        experiment = client.get_experiment_by_name(name)
    except MlflowException as error:
        wanted = repr(name) if name else "MLFLOW_EXPERIMENT_ID"
        raise InputError(f"tracking: cannot use {wanted} on {uri}: {root_cause(error)}") from None
    assert experiment is not None
    if experiment.lifecycle_stage != "active":
        raise InputError(f"tracking.experiment: {name!r} was deleted; restore it, or pick another")
    return experiment


def all_experiments(client: MlflowClient) -> Iterator[Experiment]:
    return _every_page(client.search_experiments)


def search_runs(client: MlflowClient, experiments: list[str], condition: str) -> Iterator[Run]:
    """Every match, newest first."""
    return _every_page(partial(client.search_runs, experiments, condition, max_results=5000))


def _every_page(search: Callable[..., Any]) -> Iterator[Any]:
    yield from (page := search())
    while page.token:
        yield from (page := search(page_token=page.token))


def follow_move(client: MlflowClient, uri: str) -> None:
    """Points a SQLite store at its artifacts again, after its folder was moved or copied."""
    if not (database := sqlite_path(uri)):
        return
    here = artifact_root(database)
    for experiment in all_experiments(client):
        old = local_folder(experiment.artifact_location)
        if old and old.name == here.name and old.resolve() != here.resolve():
            try:
                _repoint(database, int(experiment.experiment_id), old, here)
            except Exception as error:
                log.warning("%s still keeps its artifacts in %s (%s).", uri, old, root_cause(error))


def _repoint(database: Path, number: int, old: Path, here: Path) -> None:
    """MLflow records absolute paths, and its client has no way to change one."""
    from sqlalchemy import NullPool, create_engine
    from sqlalchemy.orm import Session

    experiments = require("mlflow.store.tracking.dbmodels.models:SqlExperiment")
    runs = require("mlflow.store.tracking.dbmodels.models:SqlRun")
    engine = create_engine(sqlite_uri(database), poolclass=NullPool, connect_args={"timeout": 60})
    with Session(engine) as session, session.begin():
        own = session.query(runs).filter_by(experiment_id=number).all()
        came_along = [run for run in own if (here / run.run_uuid).is_dir()]
        for run in came_along:
            run.artifact_uri = (here / run.run_uuid / "artifacts").as_uri()
        if came_along or not old.parent.exists():  # else the user keeps them there on purpose
            record = session.query(experiments).filter_by(experiment_id=number).one()
            record.artifact_location = here.as_uri()
