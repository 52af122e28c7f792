"""Points a SQLite store at its artifacts again, after its folder was moved or copied.

MLflow records their absolute paths, and its client has no way to change one. So this alone
goes round the client, through MLflow's own classes for those two records.
"""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from saddlelab.core.private_names import require
from saddlelab.tracking.location import local_folder, root_cause, sqlite_path, sqlite_uri
from saddlelab.tracking.store import all_experiments, artifact_root

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)


def follow_move(client: MlflowClient, uri: str) -> None:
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
