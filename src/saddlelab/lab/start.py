"""Checks a batch of settings and sets it going in the engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from saddlelab.core.errors import Declined, InputError
from saddlelab.core.problem import Problem
from saddlelab.engine.dry_run import steps_within
from saddlelab.engine.loop import Run
from saddlelab.engine.memory import room_for
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording
from saddlelab.engine.settings import Setting
from saddlelab.engine.trajectories import Trajectories
from saddlelab.optimizers.base import Optimizer
from saddlelab.report.result import Result
from saddlelab.schedules import Auto, Power, Schedule
from saddlelab.theory.constants import statistical_floor
from saddlelab.theory.notes import theory_notes


@torch.no_grad()
def start_run(
    problem: Problem,
    settings: Sequence[Setting],
    plan: Plan,
    instance: Callable[[int], Problem] | None = None,
) -> Run:
    """The batch at step 0. Anything wrong with it is raised here, before the work.

    With `run.instances`, the seeds take turns, each on its own `instance`.
    """
    _check_device(plan)
    _check_pair(problem, settings[0].optimizer)
    seeds = room_for(problem, plan).seeds
    if plan.mode == "exact":
        from saddlelab.theory.exact import Expectations  # which loads SciPy

        return Run(partial(Expectations, problem, settings), plan, problem, seeds)
    if plan.instances and instance:
        return Run(lambda turn: Trajectories(instance(turn.seed), settings, turn), plan, problem, 1)
    return Run(partial(Trajectories, problem, settings), plan, problem, seeds)


def fit_plan(problem: Problem, optimizer: Optimizer, plan: Plan) -> Plan:
    """`plan`, with the dtype and the steps that it leaves to the problem and the method."""
    _check_pair(problem, optimizer)
    steps = steps_within(problem, optimizer, plan.calls, plan.seed) if plan.calls else plan.steps
    return replace(
        plan, steps=steps, dtype=plan.dtype or str(problem.start.dtype).removeprefix("torch.")
    )


def fit_schedule(problem: Problem, optimizer: Optimizer, schedule: Schedule, plan: Plan) -> Power:
    """For a fitted plan. Other instances, or an average, would want other stepsizes."""
    averaged = (plan.output or optimizer.main_output) == "average" or optimizer.averages
    if type(schedule) is Auto and not (averaged or plan.instances):
        schedule = schedule.for_length(problem, optimizer, plan.steps) or schedule
    return schedule.resolve(problem, optimizer)


@torch.no_grad()
def try_run(problem: Problem, setting: Setting, plan: Plan) -> None:
    """One step, which brings out a mistake in a user's rule before anything is tracked."""
    start_run(problem, [setting], replace(plan, compile=False)).process.advance(1)


def noted_on_instances(recording: Recording, instances: Sequence[Problem]) -> Result:
    """What holds for one need not hold for the others, so only their mean floor is noted."""
    floors = [statistical_floor(one, np.maximum(recording.calls, 1)) for one in instances]
    if all(floor is not None for floor in floors):
        recording.notes["floor"] = np.mean(np.array(floors), 0).tolist()
    return Result(**vars(recording))


def noted(recording: Recording, problem: Problem, setting: Setting) -> Result:
    """With what the theory and the problem have to say of it."""
    recording.notes |= {"read": problem.reading} if problem.reading else {}
    recording.notes |= theory_notes(problem, *setting, recording) | dict(problem.remarks)
    if recording.points and not recording.diverged_seeds:
        points = torch.from_numpy(recording.points[recording.main_output])
        recording.notes |= problem.conclusions(points.double())
    return Result(**vars(recording))


def draws_globally(run: Run) -> bool:
    """Whether its rule has used a global generator, whose numbers depend on the whole batch."""
    return isinstance(run.process, Trajectories) and run.process.generators.used


def _check_pair(problem: Problem, optimizer: Optimizer) -> None:
    if objection := optimizer.objection(problem):
        raise Declined(f"optimizer: {optimizer.name} cannot run on {problem.name}: {objection}")


def _check_device(plan: Plan) -> None:
    try:
        torch.zeros(1, device=plan.device, dtype=plan.torch_dtype).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise InputError(
            f"run.device: cannot compute in {plan.dtype} on {plan.device!r}: {reason}"
        ) from None
