"""The one description of a run, which both the commands and Python make, and its start."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from saddlelab.answers.criterion import GAP, criterion_of
from saddlelab.answers.direct import has_direct_way
from saddlelab.answers.process import process_of
from saddlelab.backends.dry_run import expected_steps
from saddlelab.backends.routes import BACKENDS, Backend
from saddlelab.backends.trajectories import explained
from saddlelab.core.errors import Declined, InputError, first_line
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Run
from saddlelab.engine.memory import capacity_for
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording
from saddlelab.engine.settings import Setting, settings_of
from saddlelab.game.operator import GameOperator
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.convergence import convergence
from saddlelab.report.names import traits
from saddlelab.report.result import Result, load_result
from saddlelab.schedules import Auto, Power, Schedule
from saddlelab.theory.constants import statistical_floor
from saddlelab.theory.notes import theory_notes

log = logging.getLogger(__name__)


class Spec(NamedTuple):
    """Checked, and with nothing left open."""

    problem: Problem
    setting: Setting
    plan: Plan
    inputs: dict[str, str]  # config key → the hash of its file

    def sections(self) -> dict[str, dict[str, Any]]:
        """As a result's config has them."""
        (optimizer, schedule), settings = self.setting, settings_of(self.setting.optimizer)
        return {
            "problem": {"name": self.problem.name},
            "optimizer": {"name": optimizer.name} | settings,
            "schedule": {"name": schedule.name} | asdict(schedule),
            "run": asdict(self.plan),
        }


def run_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """Python's keywords as the `run.*` keys, which name a dtype or a device by text."""
    named = {key: given[key] for key in ("dtype", "device") if given.get(key) is not None}
    named = {key: str(value).removeprefix("torch.") for key, value in named.items()}
    if isinstance(start := given.get("start"), Recording):
        named["start"] = "an earlier result"
    elif isinstance(start, str | Path):
        named["start"] = str(start)
    elif start is not None:
        raise InputError(f"run.start: must be a result or its folder, not {type(start).__name__}")
    return {**given, **named}


def earlier_result(given: Recording | str | Path, home: Path) -> Recording:
    try:
        return (
            given if isinstance(given, Recording) else load_result(home / Path(given).expanduser())
        )
    except InputError as error:
        raise InputError(f"run.start: {error}") from None


def specify(problem: Problem, optimizer: Optimizer, schedule: Schedule, plan: Plan) -> Spec:
    """Fills in what the plan and the schedule leave to the problem and the method."""
    if objection := optimizer.objection(problem):
        raise Declined(f"optimizer: {optimizer.name} cannot run on {problem.name}: {objection}")
    if objection := optimizer.objection_to_schedule(schedule):
        raise InputError(objection)
    dtype = plan.dtype or str(problem.start.dtype).removeprefix("torch.")
    plan = replace(plan, dtype=dtype, device=plan.device or str(problem.start.device))
    try:
        place = torch.zeros(1, device=plan.device, dtype=plan.torch_dtype).device
        torch.zeros(1, device=place).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = f"cannot compute in {dtype} on {plan.device!r}: {first_line(error)}"
        raise InputError(f"run.device: {reason}") from None
    with explained([], plan):
        direct = plan.tol and has_direct_way(problem, optimizer, criterion_of(problem, plan))
    if direct:  # it takes no stepsizes, and fitting them may cost more than the run
        unused = Setting(optimizer, schedule if isinstance(schedule, Power) else Power())
        return Spec(problem, unused, replace(plan, steps=plan.calls or plan.steps), {})
    if plan.calls:
        plan = replace(plan, steps=expected_steps(problem, optimizer, plan.calls, plan.seed))
    with explained([], plan):
        try:
            power = _fitted(problem, optimizer, schedule, plan)
        except RuntimeError:  # its loss may use tensors that are on the run's device already
            if place == problem.start.device:
                raise
            facts = problem.facts.but(lipschitz=None)
            moved = problem.to(place, plan.torch_dtype).replaced(facts=facts)
            power = _fitted(moved, optimizer, schedule, plan)
    return Spec(problem, Setting(optimizer, power), plan, {})


def _fitted(problem: Problem, optimizer: Optimizer, schedule: Schedule, plan: Plan) -> Power:
    """Other instances, or an average, would want other stepsizes than this run's length does."""
    averaged = (plan.output or optimizer.main_output) == "average" or optimizer.averages
    fits = not (averaged or plan.instances)
    if fits and isinstance(schedule, Auto) and type(schedule).resolve is Auto.resolve:
        schedule = schedule.for_length(problem, optimizer, plan.steps) or schedule
    return schedule.resolve(problem, optimizer)


@torch.no_grad()
def start_run(
    problem: Problem,
    settings: Sequence[Setting],
    plan: Plan,
    instance: Callable[[int], Problem] | None = None,
    backends: Sequence[Backend] = BACKENDS,
    *,
    quiet: bool = False,
) -> Run:
    """The batch at step 0. Anything wrong with it is raised here, before the work.

    With `run.instances`, the seeds take turns, each on its own `instance`.
    """
    plan = replace(plan, device=plan.device or str(problem.start.device))
    seeds = capacity_for(problem, plan).seeds
    if plan.mode == "exact":
        from saddlelab.theory.exact import Expectations  # which loads SciPy

        return Run(partial(Expectations, problem, settings), plan, problem, seeds)
    if plan.instances and instance:
        return Run(lambda own: process_of(instance(own.seed), settings, own), plan, problem, 1)
    criterion = criterion_of(problem, plan) if plan.tol else None
    if criterion and has_direct_way(problem, settings[0].optimizer, criterion):
        seeds = plan.seeds if criterion.measure == GAP and not problem.earlier else 1
    elif seeds < plan.seeds and not plan.instances and not quiet:
        log.warning("The seeds do not fit in memory together; %d run at a time.", seeds)
    if criterion and criterion.obstacle and not quiet:
        log.warning("The run cannot stop at run.tol: %s.", criterion.obstacle)
    return Run(partial(process_of, problem, settings, backends=backends), plan, problem, seeds)


@torch.no_grad()
def try_run(spec: Spec) -> None:
    """One step, which brings out a mistake in a user's rule before anything is tracked."""
    plan = replace(spec.plan, compile=False)
    start_run(spec.problem, [spec.setting], plan, quiet=True).process.advance(1)


def noted(recording: Recording, spec: Spec, instances: Sequence[Problem] = ()) -> Result:
    """With what the theory and the problem have to say of it.

    What holds for one instance need not hold for the others, so only their mean floor is noted.
    """
    problem, notes = spec.problem, recording.notes
    notes["traits"] = {"optimizer": traits(spec.setting.optimizer), "problem": traits(problem)}
    notes |= _for_answers(recording, instances or [problem] * len(recording.seeds))
    if instances:
        floors = [statistical_floor(one, np.maximum(recording.calls, 1)) for one in instances]
        if all(floor is not None for floor in floors):
            notes["floor"] = np.mean(np.array(floors), 0).tolist()
        return Result(**vars(recording))
    notes |= {"read": problem.reading} if problem.reading else {}
    notes |= theory_notes(problem, *spec.setting, recording)
    if recording.points and not recording.diverged_seeds and hasattr(problem, "conclusions"):
        points = torch.from_numpy(recording.points[recording.main_output])
        notes |= problem.conclusions(points.double())
    return Result(**vars(recording), problem=problem)


def _for_answers(recording: Recording, problems: Sequence[Problem]) -> dict[str, Any]:
    """What `solution` and `bounds` need, with a problem for each seed."""
    operator, sizes = problems[0].operator, problems[0].domain.sizes
    game = isinstance(operator, GameOperator) and operator.autograd.players.shapes()
    notes: dict[str, Any] = {"players": game or [[size] for size in sizes]}
    if hasattr(operator, "bounds") and recording.points:
        points = torch.from_numpy(recording.points[recording.main_output]).double()
        notes["bounds"] = [
            own.operator.bounds(own.domain.project(x)) if x.isfinite().all() else None  # type: ignore[attr-defined]
            for own, x in zip(problems, points, strict=True)
        ]
    return notes | ({"convergence": line} if (line := convergence(recording)) else {})
