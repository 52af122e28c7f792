"""The stepsizes known to suit each built-in problem, by a method's name or family."""

from collections.abc import Callable
from typing import Any

from saddlelab.core.derived import Constrained
from saddlelab.core.problem import Problem
from saddlelab.core.registry import nearest_entry
from saddlelab.schedules.power import Power

Known = dict[str, Power]


def known_schedules(problem: Problem) -> Known:
    if isinstance(problem, Constrained):
        return known_schedules(problem.inner)
    known = nearest_entry(_KNOWN, problem) or {}
    return known(problem) if callable(known) else known


def _for(names: str, schedule: Power) -> Known:
    return dict.fromkeys(names.split(), schedule)


def _table_2(dseg: Power, og: Power) -> Callable[[Any], Known]:
    """The paper's stepsizes, which suit only instances that are drawn as its own were."""
    return lambda problem: {"dseg": dseg, "og": og} if problem.as_in_the_paper else {}


def _gaussian_gan(problem: Any) -> Known:
    if not problem.samples_a_table:
        paper = _table_2(Power(0.5, 0.05, 0.0, 0.9, 49.0), Power(0.05, 0.025, 0.0, 0.9, 99.0))
        return paper(problem)
    step = 1 / problem.lipschitz_estimate()
    reaches = {"dseg": 1.6, "og": 0.5}
    return {name: Power(reach * step, step / 8, 0.0, 0.9, 499.0) for name, reach in reaches.items()}


def _robust_logistic(problem: Any) -> Known:
    def schedule(reach: float) -> Power:
        # The error falls as 1/t once t·eta_t clears the inverse of the weakest curvature.
        gamma = reach / problem.lipschitz_estimate()
        offset = round(1.5 / min(problem.l2, problem.penalty) / gamma)
        return Power(gamma, gamma, 0.5, 1.0, float(offset))

    return {"dseg": schedule(0.5), "og": schedule(0.25)} if problem.sampler.width else {}


def _task(
    lasting: Callable[[Any], float], ratio: Callable[[Any], float] = lambda _: 1.0
) -> Callable[[Any], Known]:
    """Late in a run, eta_t is `lasting` / t: the more, the farther it gets, and the noisier."""

    def known(problem: Any) -> Known:
        def schedule(reach: float) -> Power:
            gamma = reach / problem.lipschitz_estimate()
            offset = float(round(lasting(problem) / gamma))
            return Power(gamma, gamma, 0.5, 1.0, offset, ratio(problem))

        return {"dseg": schedule(0.5), "og": schedule(0.25)} if problem.sampler.width else {}

    return known


def _matrix_game(problem: Any) -> Known:
    # In the norm that suits a mirror step, the Lipschitz constant is the largest entry.
    beta, largest = problem.facts.beta, problem.span / 2 or 1.0
    steps = {"dseg": 0.9 / beta, "eg_average": 0.9 / beta, "og": 0.45 / beta}
    steps |= {"mirror_prox": 0.9 / largest, "omwu": 0.45 / largest}
    # Averaging wants equal stepsizes, which decay as 1/sqrt(t) under noise.
    decay = 0.5 if problem.sampler.width else 0.0
    return {name: Power(step, step, decay, decay, 99.0) for name, step in steps.items()}


_KNOWN: dict[str, Known | Callable[[Any], Known]] = {
    # The paper's Figure 1.
    "planar": {"dseg": Power(1.0, 1.0, 0.1, 0.9, 0.0), "eg": Power(1.0, 1.0, 0.6, 0.6, 0.0)},
    "bilinear": _table_2(Power(1.0, 0.1, 0.0, 1.0, 19.0), Power(0.5, 0.05, 0.0, 0.9, 19.0)),
    "quartic": _table_2(Power(0.1, 0.05, 0.0, 0.9, 19.0), Power(0.1, 0.05, 0.0, 0.9, 19.0)),
    "gaussian_gan": _gaussian_gan,
    "robust_logistic": _robust_logistic,
    # The nearer the classes are to separable, the flatter the loss, and the less the noise.
    "group_dro": _task(lambda task: min(500, 40 / task.plain["train_worst_group_loss"])),
    # Slow multipliers keep the last gap steady, and a group has one for each other group.
    "fair_classifier": _task(
        lambda task: min(75, 15 * len(task.groups)), lambda task: 1 / len(task.groups)
    ),
    "auc": _task(lambda _: 30),
    "matrix_game": _matrix_game,
    # For a start near the solution.
    "sextic": _for("dseg og", Power(0.4, 0.1, 0.1, 0.9, 49.0)),
    # Small and constant, so that a path follows the field's flow.
    "forsaken": _for("dseg og bc_seg", Power(0.05, 0.02, 0.0, 0.0, 99.0)),
    "digits_gan": {
        "dseg": Power(0.1, 0.05, 0.0, 0.5, 999.0),
        "og": Power(0.05, 0.05, 0.0, 0.5, 999.0),
        **_for("adam extra_adam optimistic_adam alt_adam", Power(2e-3, 2e-3, 0.5, 0.5, 999.0)),
    },
    # Simultaneous steps find the modes only if the critic is the faster.
    "ring_gan": {
        **_for("dseg og", Power(0.01, 0.01, 0.0, 0.5, 999.0, ratio=10.0)),
        **_for("extra_adam optimistic_adam", Power(0.01, 0.01, 0.5, 0.5, 199.0, ratio=3.0)),
        "adam": Power(0.003, 0.003, 0.5, 0.5, 199.0, ratio=3.0),
        "alt_adam": Power(0.01, 0.01, 0.5, 0.5, 199.0),
    },
}
