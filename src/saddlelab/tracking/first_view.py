"""The view that `saddlelab ui` opens on: the latest jobs, beside their curves.

It is a saved view, which MLflow keeps in a tag of the experiment.
"""

from __future__ import annotations

import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from saddlelab.tracking.records import legal
from saddlelab.tracking.store import JOB_TAG, all_experiments

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_KEY = "saddlelab"
_PARAMS = ("problem", "optimizer", "schedule.gamma1", "schedule.eta1")


def first_page(client: MlflowClient) -> str:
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
    """`runs` are the latest, newest first."""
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
    shared = {
        "metricSectionId": _KEY,
        "deleted": False,
        "isGenerated": False,
        "runsCountToCompare": 10,
    }
    values = [*(f"final_{metric}" for metric in metrics), "slope", "oracle_calls"]
    return {
        "searchFilter": f"tags.`{JOB_TAG}` != ''",
        "orderByKey": "attributes.`created`",  # in its usual order, MLflow folds jobs under parents
        "orderByAsc": False,
        "selectedColumns": [
            *(f"metrics.`{v}`" for v in values),
            *(f"params.`{p}`" for p in _PARAMS),
        ],
        "compareRunCharts": [
            chart | shared | {"uuid": f"{_KEY}{n}"} for n, chart in enumerate(charts)
        ],
        "compareRunSections": [
            {
                "uuid": _KEY,
                "name": "Main curves",
                "display": True,
                "isReordered": True,
                "columns": 1,
            }
        ],
        "isAccordionReordered": True,
    }
