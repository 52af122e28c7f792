"""`solve`: a run from Python, with no Hydra and no MLflow."""

from dataclasses import asdict
from typing import Any

from saddlelab.batch import fit_plan, start_run
from saddlelab.engine.plan import Plan
from saddlelab.engine.progress import Progress, progress_bar
from saddlelab.engine.result import Result
from saddlelab.engine.settings import Setting
from saddlelab.errors import InputError
from saddlelab.optimizers.base import Optimizer
from saddlelab.problems.base import Problem
from saddlelab.registry import find_class
from saddlelab.schedules import Schedule
from saddlelab.theory.notes import theory_notes


def solve(
    problem: Problem | str,
    optimizer: Optimizer | str = "dseg",
    schedule: Schedule | str = "auto",
    *,
    steps: float = 100_000,
    calls: float | None = None,
    seeds: int = 10,
    seed: int = 0,
    dtype: str | None = None,
    device: str = "cpu",
    mode: str = "sample",
    output: str | None = None,
    metric: str | None = None,
    compile: bool | None = None,
    record_every: float | None = None,
    path: bool = False,
) -> Result:
    """Run `optimizer` on `problem`. A name stands for that class with its defaults.

    The keywords are the `run.*` keys of the command line, and give the same numbers.
    """
    game = _instance("problem", problem, Problem)
    method = _instance("optimizer", optimizer, Optimizer)
    power = _instance("schedule", schedule, Schedule).resolve(game, method)
    plan = Plan(
        steps,  # type: ignore[arg-type]  # Plan takes 1e5 for 100000
        seeds,
        seed,
        calls=calls,  # type: ignore[arg-type]
        dtype=dtype and str(dtype).removeprefix("torch."),
        device=str(device),
        mode=mode,
        output=output,
        metric=metric,
        compile=compile,
        record_every=record_every,  # type: ignore[arg-type]
        path=path,
    )
    plan = fit_plan(game, method, plan)
    run = start_run(game, [Setting(method, power)], plan)
    with progress_bar(method.name, plan.steps) as bar:
        (result,) = run.complete(Progress(bar))
    result.notes |= theory_notes(game, method, power, result) | dict(game.remarks)
    result.config = {
        "problem": {"name": game.name},
        "optimizer": {"name": method.name, **vars(method)},
        "schedule": {"name": power.name, **asdict(power)},
        "run": asdict(plan),
    }
    return result


def _instance(group: str, given: Any, kind: type) -> Any:
    if isinstance(given, str):
        return find_class(group, given)()
    if not isinstance(given, kind):
        raise InputError(f"{group}: must be a name or an instance of {kind.__name__}: {given!r}")
    return given
