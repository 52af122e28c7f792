"""Sets a batch of settings going in the engine, and adds to what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from saddlelab.backends.routes import BACKENDS, Backend
from saddlelab.backends.trajectories import Trajectories
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Run
from saddlelab.engine.memory import capacity_for
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording
from saddlelab.engine.settings import Setting
from saddlelab.lab.spec import Spec
from saddlelab.report.names import traits
from saddlelab.report.result import Result
from saddlelab.theory.constants import statistical_floor
from saddlelab.theory.notes import theory_notes


@torch.no_grad()
def start_run(
    problem: Problem,
    settings: Sequence[Setting],
    plan: Plan,
    instance: Callable[[int], Problem] | None = None,
    backends: Sequence[Backend] = BACKENDS,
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
        return Run(lambda turn: Trajectories(instance(turn.seed), settings, turn), plan, problem, 1)
    return Run(partial(Trajectories, problem, settings, backends=backends), plan, problem, seeds)


@torch.no_grad()
def try_run(spec: Spec) -> None:
    """One step, which brings out a mistake in a user's rule before anything is tracked."""
    start_run(spec.problem, [spec.setting], replace(spec.plan, compile=False)).process.advance(1)


def noted(recording: Recording, spec: Spec, instances: Sequence[Problem] = ()) -> Result:
    """With what the theory and the problem have to say of it.

    What holds for one instance need not hold for the others, so only their mean floor is noted.
    """
    problem, notes = spec.problem, recording.notes
    notes["traits"] = {"optimizer": traits(spec.setting.optimizer), "problem": traits(problem)}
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
    return Result(**vars(recording))
