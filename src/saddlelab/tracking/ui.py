"""`saddlelab ui`: MLflow's own interface, on the store that runs from this folder use."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saddlelab.core.errors import InputError, check_number
from saddlelab.credentials import reveal
from saddlelab.tracking.location import configure_mlflow, is_server, sqlite_path, tracking_uri
from saddlelab.tracking.records import legal
from saddlelab.tracking.store import JOB_TAG, all_experiments, follow_move, open_store

_LOOPBACK = "127.0.0.1"
if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_KEY = "saddlelab"
_PARAMS = ("problem", "optimizer", "schedule.gamma1", "schedule.eta1")


def serve(uri: str | None, port: int) -> None:
    uri = tracking_uri(uri, Path.cwd())
    if is_server(uri):
        print(f"Runs are tracked on a server, which has the interface already: {uri}")
        return
    if (path := sqlite_path(uri)) and not path.exists():
        raise InputError(f"There are no runs at {path}. Start in the folder where you ran them")
    check_number("--port", port, at_least=1, at_most=65535)
    try:
        socket.create_server((_LOOPBACK, port)).close()
    except OSError as error:
        raise InputError(
            f"--port: {port} cannot be used ({error.strerror}); pick another"
        ) from None
    configure_mlflow()
    # Its job runner would start a dozen more processes, none of which browsing needs.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    # In the environment, a password stays out of the process list.
    os.environ["MLFLOW_BACKEND_STORE_URI"] = reveal(uri)
    follow_move(client := open_store(uri), uri)
    page = f"http://{_LOOPBACK}:{port}/#/experiments{_first_page(client)}"
    print(f"Open {page} in a few seconds. Ctrl-C stops it.", flush=True)
    options = ["--host", _LOOPBACK, "--port", str(port), "--workers", "1"]
    options += ["--uvicorn-opts", "--log-level warning"]
    command = [sys.executable, "-m", "mlflow", "server", *options]
    if sys.platform != "win32":
        os.execv(sys.executable, command)
    # Windows' execv splits arguments at spaces, and hands the console back to the shell.
    with suppress(KeyboardInterrupt):
        sys.exit(subprocess.call(command))


def _first_page(client: MlflowClient) -> str:
    """What follows /#/experiments. MLflow's own first page is about language models."""
    from mlflow.exceptions import MlflowException

    experiments = [experiment.experiment_id for experiment in all_experiments(client)]
    newest = client.search_runs(experiments, max_results=1)
    if not newest:
        return "?workflowType=machine_learning"
    experiment = newest[0].info.experiment_id
    page = f"/{experiment}/runs?workflowType=machine_learning"
    with suppress(MlflowException):  # a store that may only be read has the plain page
        view = _view(client.search_runs([experiment], max_results=50))
        client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{_KEY}", json.dumps(view))
        page += f"&viewStateShareKey={_KEY}&compareRunsMode=CHART"
    return page


def _view(runs: list[Run]) -> dict[str, Any]:
    """A saved view of the latest jobs beside their curves. `runs` come newest first."""
    jobs = [run for run in runs if JOB_TAG in run.data.tags]
    tagged = (run.data.tags.get("saddlelab.metric") for run in jobs)
    metrics = list(dict.fromkeys(legal(metric) for metric in tagged if metric))[:2]
    logged = {name for run in jobs for name in run.data.metrics}
    charts: list[dict[str, Any]] = []
    for metric in metrics:
        scale = "log" if f"log10_{metric}" in logged else "linear"
        line = {"type": "LINE", "metricKey": metric, "scaleType": scale, "xAxisScaleType": scale}
        charts += [
            line | {"xAxisKey": "step", "lineSmoothness": 0},
            {"type": "BAR", "metricKey": f"final_{metric}"},
        ]
    shared = {"metricSectionId": _KEY, "runsCountToCompare": 10}
    shared |= {"deleted": False, "isGenerated": False}
    section = {"uuid": _KEY, "name": "Main curves", "display": True, "isReordered": True}
    values = [*(f"final_{metric}" for metric in metrics), "slope", "oracle_calls"]
    return {
        "searchFilter": f"tags.`{JOB_TAG}` != ''",
        "orderByKey": "attributes.`created`",  # in its usual order, MLflow folds jobs under parents
        "orderByAsc": False,
        "selectedColumns": [f"metrics.`{v}`" for v in values] + [f"params.`{p}`" for p in _PARAMS],
        "compareRunCharts": [c | shared | {"uuid": f"{_KEY}{n}"} for n, c in enumerate(charts)],
        "compareRunSections": [section | {"columns": 1}],
        "isAccordionReordered": True,
    }
