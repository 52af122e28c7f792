"""`solve`: one run from Python. Untracked, it goes straight to the engine."""

from dataclasses import asdict
from typing import Any

from saddlelab.core.problem import Problem
from saddlelab.core.registry import check_kind, find_class
from saddlelab.engine.plan import Plan
from saddlelab.engine.progress import Progress, progress_bar
from saddlelab.engine.settings import Setting, settings_of
from saddlelab.lab.start import fit_plan, fit_schedule, noted, start_run
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.result import Result
from saddlelab.schedules import Schedule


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
    brief: bool = False,
    instances: bool = False,
    track: bool = False,
) -> Result:
    """Run `optimizer` on `problem`. A name stands for that class with its defaults.

    The keywords are the `run.*` keys of the command line, and give the same numbers.
    """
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
        brief=brief,
        instances=instances,
    )
    if track is not False or instances:
        from saddlelab.lab.api import solve_as_a_job

        return solve_as_a_job(problem, (optimizer, schedule), track, asdict(plan))
    game = _instance("problem", problem, Problem)
    method = _instance("optimizer", optimizer, Optimizer)
    sizes = _instance("schedule", schedule, Schedule)
    plan = fit_plan(game, method, plan)
    power = fit_schedule(game, method, sizes, plan)
    run = start_run(game, [Setting(method, power)], plan)
    with progress_bar(method.name, plan.steps) as bar:
        (recording,) = run.complete(Progress(bar))
    result = noted(recording, game, Setting(method, power))
    result.config = {
        "problem": {"name": game.name},
        "optimizer": {"name": method.name, **settings_of(method)},
        "schedule": {"name": power.name, **asdict(power)},
        "run": asdict(plan),
    }
    return result


def _instance(group: str, given: Any, kind: type) -> Any:
    check_kind(group, given, kind)
    return find_class(group, given)() if isinstance(given, str) else given
