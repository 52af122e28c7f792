from dataclasses import dataclass

import torch
from torch import Tensor

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, dot, norm, proximal

# One set of constants for every problem. None of them has units.
_REACH, _UPDATE_SHARE, _PATIENCE, _WARM_UP = 0.7, 0.25, 100.0, 10.0
_TINY = 1e-30


@dataclass(frozen=True)
class AdaptiveDSEG(Optimizer):
    """DSEG that sets its own stepsizes. This is our heuristic, and it has no theorem.

        gamma = 0.7 / slope * damping^(1/4)        eta = gamma / 4 * damping^(1/4)

    `slope` is the field's largest recent change over distance. It is free of noise, because each
    exploration replays the sample of the update before it. `damping` = 1 / (1 + turns / 100) falls
    each time the iterate turns back on itself, which it does only once noise outweighs progress. A
    constant factor on the field changes nothing, and the schedule is ignored.

    It makes two oracle calls a step, and two at the start. The outputs are `average`, which weighs
    the leading points by about sqrt(t), and `last`. Its constants were chosen on other instances of
    the built-in games. It falls far behind tuned methods on ill-conditioned games, and it fails on
    `fair_classifier`.
    """

    name, title, colour = "dseg_adaptive", "Adaptive DSEG", "#332288"
    isotropic = takes_penalties = True
    stepsizes = ()
    averages = True

    def init(self, x: Tensor, oracle: Oracle) -> State:
        sample = oracle.draw()
        field = oracle(x, sample)
        near = oracle.project(x - 1e-3 * (1 + norm(x)) / (norm(field) + _TINY) * field)
        seen = norm(oracle(near, sample) - field) / (norm(near - x) + _TINY)
        # A field that is flat here must not send the first step beyond the start's own scale.
        slope = torch.maximum(seen, 0.1 * norm(field) / (1 + norm(x)) * (seen == 0))
        return State(x, field=field, slope=slope, turns=0 * slope, move=0 * x, average=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        t, root = sizes.t, (1 + state.turns / _PATIENCE).sqrt().sqrt()
        gamma = _REACH * t / (t + _WARM_UP) / (state.slope + _TINY) / root
        eta = _UPDATE_SHARE * gamma / root

        sample = oracle.draw()
        leading = oracle.project(proximal(oracle, state.x - gamma * state.field, gamma))
        update = oracle(leading, sample)
        x = oracle.project(proximal(oracle, state.x - eta * update, eta))
        field = oracle(x, sample)

        seen, move = norm(field - update) / (norm(x - leading) + _TINY), x - state.x
        return State(
            x,
            field=field,
            slope=torch.maximum(seen, state.slope * (1 - 0.5 / (t + _WARM_UP))),
            turns=state.turns + (dot(move, state.move) < 0),
            move=move,
            average=state.average + 1.5 / (t + 0.5) * (leading - state.average),
        )
