"""The one description of a run. The commands and the Python functions both make it here."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch

from saddlelab.backends.dry_run import expected_steps
from saddlelab.backends.trajectories import explained
from saddlelab.core.errors import Declined, InputError, first_line
from saddlelab.core.problem import Problem
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting, settings_of
from saddlelab.optimizers.base import Optimizer
from saddlelab.schedules import Auto, Power, Schedule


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
        reason = first_line(error)
        raise InputError(
            f"run.device: cannot compute in {dtype} on {plan.device!r}: {reason}"
        ) from None
    if plan.calls:
        plan = replace(plan, steps=expected_steps(problem, optimizer, plan.calls, plan.seed))
    with explained([], plan):
        try:
            power = _fitted(problem, optimizer, schedule, plan)
        except RuntimeError:  # its loss may use tensors that are on the run's device already
            if place == problem.start.device:
                raise
            moved = problem.to(place, plan.torch_dtype).replaced(
                facts=problem.facts.but(lipschitz=None)
            )
            power = _fitted(moved, optimizer, schedule, plan)
    return Spec(problem, Setting(optimizer, power), plan, {})


def _fitted(problem: Problem, optimizer: Optimizer, schedule: Schedule, plan: Plan) -> Power:
    """Other instances, or an average, would want other stepsizes than this run's length does."""
    averaged = (plan.output or optimizer.main_output) == "average" or optimizer.averages
    if (
        isinstance(schedule, Auto)
        and type(schedule).resolve is Auto.resolve
        and not (averaged or plan.instances)
    ):
        schedule = schedule.for_length(problem, optimizer, plan.steps) or schedule
    return schedule.resolve(problem, optimizer)
