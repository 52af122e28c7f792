"""How each method's default stepsizes follow from those that suit DSEG.

A method that is not listed has the entry of its nearest base class. A user's class may
speak for itself, with the attributes `family` and `reach` and a method `adapt(schedule)`.
"""

from collections.abc import Callable
from dataclasses import replace

from saddlelab.core.registry import nearest_entry
from saddlelab.optimizers.base import Optimizer
from saddlelab.optimizers.lookahead import Lookahead
from saddlelab.schedules.power import Power

# These do not take a problem's stepsizes for DSEG, but those listed under this name.
_FAMILIES = {"dspeg": "og", "adapeg": "og", "eg_restarted": "eg_average"} | {
    name: name
    for name in (
        *("og", "bc_seg", "eg_average", "eg_growing_batch"),
        *("feg", "mirror_prox", "omwu", "svre"),
    )
}
# eg_growing_batch's paper asks for less than 1/sqrt(6).
_REACHES = {
    "og": 0.5,
    "dspeg": 0.5,
    "adapeg": 0.5,
    "omwu": 0.5,
    "feg": 0.999,
    "svre": 0.2,
    "eg_growing_batch": 0.4,
}

_CHANGES: dict[str, Callable[[Power], Power]] = {
    "eg": lambda s: replace(s, gamma1=s.eta1, r_gamma=s.r_eta),
    "eg_average": lambda s: replace(s, r_gamma=min(s.r_eta, 0.5), offset=99.0),
    **dict.fromkeys(
        ("adapeg", "eg_growing_batch", "eg_restarted", "feg", "svre"),
        lambda s: replace(s, r_gamma=0.0),
    ),
    # Adam's direction has no units, so the problem's constants say nothing about its steps.
    "adam": lambda _: Power(0.02, 0.02, 0.25, 0.75, 99.0),
    # Along a curved direction the pull adds to V, where extragradient's takes from it.
    "consensus": lambda s: replace(s, eta1=min(s.eta1, s.gamma1 / 2)),
    # A whole epoch acts as one extragradient step, so each of its steps must be small.
    "seg_ffa": lambda s: replace(s, eta1=s.gamma1 / 10, r_eta=1 / 3, offset=199.0),
    # On a bilinear game DSEG descends |V|² / 2 with the step gamma * eta.
    "shgd": lambda s: replace(s, eta1=s.gamma1 * s.eta1),
    # The sums do the decaying, and leave the step almost free of the field's units.
    "tiada": lambda _: Power(0.2, 0.2, 0.0, 0.0, 99.0),
    # Slower than the pull in sum, and faster term by term.
    "tikhonov": lambda s: replace(s, eta1=min(s.eta1, s.gamma1 / 4), r_eta=0.65),
}


def family(method: Optimizer) -> str:
    """The name under which a problem's known stepsizes suit it."""
    return getattr(method, "family", None) or nearest_entry(_FAMILIES, method) or "dseg"


def reach(method: Optimizer) -> float:
    """The gamma * beta that suits it."""
    return getattr(method, "reach", None) or nearest_entry(_REACHES, method) or 0.7


def adapted(method: Optimizer, schedule: Power) -> Power:
    """Its default stepsizes, given those that suit its family."""
    rule = method.fast_rule if isinstance(method, Lookahead) else method
    change = getattr(method, "adapt", None) or nearest_entry(_CHANGES, rule)
    return change(schedule) if change else schedule
