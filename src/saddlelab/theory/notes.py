"""What the theory says of one run, in a line or two and as curves."""

from dataclasses import replace
from typing import Any

import numpy as np

from saddlelab.core.problem import Problem
from saddlelab.engine.recording import Recording
from saddlelab.optimizers.base import Optimizer
from saddlelab.optimizers.dseg import DSEG
from saddlelab.optimizers.eg import EG
from saddlelab.schedules import Power
from saddlelab.theory.constants import statistical_floor
from saddlelab.theory.theorems import Verdict, coverage


def theory_notes(
    problem: Problem, optimizer: Optimizer, schedule: Power, result: Recording
) -> dict[str, Any]:
    """`theory` and `covered_by`; where they exist, the `bound` and `floor` on dist2, by step."""
    notes: dict[str, Any] = {"covered_by": []}
    if optimizer.original is EG:
        schedule = replace(schedule, eta1=schedule.gamma1, r_eta=schedule.r_gamma)
    if problem.facts.constrained:
        words = "The paper's theorems are for problems without constraints."
    elif optimizer.original not in (DSEG, EG) or result.main_output != "last":
        words = "The paper's theorems are about DSEG's last iterate alone."
    elif schedule.scales_players:
        words = "The paper's theorems are for schedule.ratio = 1."
    else:
        verdicts = coverage(problem, schedule)
        covering = [verdict for verdict in verdicts.values() if verdict.covers]
        notes["covered_by"] = [verdict.name for verdict in covering]
        if bound := next((verdict.bound for verdict in covering if verdict.bound), None):
            # It rests on the distance of the problem's own start.
            notes |= {} if problem.earlier else {"bound": bound(result.steps).tolist()}
        words = _in_words(problem, schedule, verdicts)
    floor = statistical_floor(problem, np.maximum(result.calls, 1))
    if floor is not None:
        notes["floor"] = floor.tolist()
        words += f" Statistical floor: {floor[-1]:.3g}."
    facts = problem.facts
    constants = f"β = {facts.beta:.3g}, τ = {facts.tau:.3g}. " if facts.tau and facts.beta else ""
    return notes | {"theory": constants + words}


def _in_words(problem: Problem, schedule: Power, verdicts: dict[str, Verdict]) -> str:
    assumption = verdicts["Assumption 4"]
    first = (
        "Assumption 4 holds." if assumption.covers else f"Assumption 4 needs {assumption.needs}."
    )
    covering = [v for v in verdicts.values() if v.covers and v is not assumption]
    if not covering:
        nearest = verdicts[_nearest(problem, schedule)]
        return f"No theorem covers this run: {nearest.name} needs {nearest.needs}. {first}"
    best, *others = covering
    also = f" (also covered by {', '.join(v.name for v in others)})" if others else ""
    is_global = best.name.startswith(("Theorem 1", "Theorem 3"))
    unbounded = is_global and not problem.facts.lipschitz_everywhere
    caveat = ", while the iterates stay as near as the start" if unbounded else ""
    return f"{best.name} promises {best.promise}{caveat}{also}. {first}"


def _nearest(problem: Problem, schedule: Power) -> str:
    """The theorem that the schedule seems meant for."""
    if not problem.facts.monotone:
        return "Theorem 2"
    if schedule.r_gamma == schedule.r_eta == 0:
        return "Theorem 3(a)"
    if problem.facts.affine and schedule.r_gamma == 0:
        return "Theorem 5(b)"
    return "Theorem 3(b)"
