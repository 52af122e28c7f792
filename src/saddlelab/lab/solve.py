"""`solve`: one run from Python. Untracked, it imports neither MLflow nor Optuna."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from saddlelab.core.derived import Continued
from saddlelab.core.generators import seeded
from saddlelab.core.problem import Problem
from saddlelab.core.registry import check_kind, find_class
from saddlelab.engine.plan import Plan
from saddlelab.engine.progress import Progress, progress_bar
from saddlelab.game.loop import Loop
from saddlelab.lab.start import earlier_result, noted, run_keys, specify, start_run
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.result import Result
from saddlelab.schedules import Schedule


def solve(
    problem: Problem | Loop | str,
    optimizer: Optimizer | str | Mapping[str, Any] = "dseg",
    schedule: Schedule | str = "auto",
    *,
    steps: float = 100_000,
    calls: float | None = None,
    tol: float | None = None,
    start: Result | str | Path | None = None,
    seeds: int = 10,
    seed: int = 0,
    dtype: str | None = None,
    device: str | None = None,
    mode: str = "sample",
    output: str | None = None,
    metric: str | None = None,
    compile: bool | None = None,
    record_every: float | None = None,
    path: bool = False,
    brief: bool = False,
    instances: bool = False,
    track: bool = False,
) -> Result:
    """Run `optimizer` on `problem`. A name stands for that class with its defaults.

    The keywords are the `run.*` keys of the command line. Their defaults are the ones in this
    signature, whatever the problem. To repeat a command, pass the `run.*` values that `--cfg job`
    shows for it.

    A `Loop` takes a dict of its settings in place of `optimizer`, and only the keywords `seeds`,
    `seed`, `metric` and `track`.

    With `tol`, each seed stops once it is that near a solution, and `steps` or `calls` is a cap.
    With `start`, a result or its folder, each seed starts where that run ended.

    A bad value raises `InputError` before the work starts. Divergence raises nothing, so check the
    result's `status`. Nothing is written unless `track` is true.
    """
    keywords = locals()
    plan = Plan(**run_keys({key.name: keywords[key.name] for key in fields(Plan)}))
    if track is not False or instances or isinstance(problem, Loop):
        from saddlelab.lab.api import solve_as_a_job

        return solve_as_a_job(problem, optimizer, schedule, track, asdict(plan) | {"start": start})
    made = _instance("problem", problem, Problem)
    spec = specify(
        made if start is None else Continued(made, earlier_result(start, Path())),
        _instance("optimizer", optimizer, Optimizer),
        _instance("schedule", schedule, Schedule),
        plan,
    )
    run = start_run(spec.problem, [spec.setting], spec.plan)
    with progress_bar(spec.setting.optimizer.name, spec.plan.steps) as bar:
        (recording,) = run.complete(Progress(bar))
    return replace(noted(recording, spec), config=spec.sections())


def _instance(group: str, given: Any, kind: type) -> Any:
    check_kind(group, given, kind)
    with seeded(0):  # as the commands make it
        return find_class(group, given)() if isinstance(given, str) else given
