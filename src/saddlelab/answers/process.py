"""Chooses how a run with `tol` is taken."""

from collections.abc import Sequence

from saddlelab.answers.criterion import criterion_of
from saddlelab.answers.direct import Direct, has_direct_way
from saddlelab.answers.stopping import Stopping
from saddlelab.backends.routes import BACKENDS, Backend
from saddlelab.backends.trajectories import Trajectories
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Process
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting


def process_of(
    problem: Problem,
    settings: Sequence[Setting],
    plan: Plan,
    backends: Sequence[Backend] = BACKENDS,
) -> Process:
    if plan.tol is None:
        return Trajectories(problem, settings, plan, backends)
    criterion = criterion_of(problem, plan)
    if has_direct_way(problem, settings[0].optimizer, criterion):
        return Direct(problem, settings, plan, criterion)
    return Stopping(Trajectories(problem, settings, plan, backends), problem, criterion)
