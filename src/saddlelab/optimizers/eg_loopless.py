import random
from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import (
    NeedsFiniteSum,
    Oracle,
    State,
    Stepsizes,
    around,
    constant_gamma,
    proximal,
)


@dataclass(frozen=True)
class LooplessEG(NeedsFiniteSum):
    """Loopless extragradient with variance reduction (Alacaoglu and Malitsky, 2022).

        centre  = x + p * (w - x)
        leading = centre - tau * V(w)
        x_next  = centre - tau * (V(w) + V_i(leading) - V_i(w))

    It needs a finite sum of n terms, and makes two calls a step, on one term i. With probability
    p = 2/n the snapshot w moves to x_next, which costs n calls. All seeds share those coins, so
    they make the same number of calls. The step is tau = gamma·√p.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "eg_loopless", "Loopless VR-EG", "#999933", 4
    takes_penalties = True
    stepsizes = ("gamma",)
    family = "eg_loopless"
    adapt = constant_gamma
    ranges = {"schedule.gamma1": around(0.03, 6.0)}

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, snapshot=x, whole=oracle.whole(x))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        chance, snapshot, whole = min(1, 2 / oracle.components), state.snapshot, state.whole
        tau, term = sizes.gamma * chance**0.5, oracle.draw()
        centre = state.x + chance * (snapshot - state.x)
        leading = proximal(oracle, centre - tau * whole, tau)
        estimate = whole + oracle(leading, term) - oracle(snapshot, term)
        x = oracle.project(proximal(oracle, centre - tau * estimate, tau))
        if random.Random(sizes.t).random() < chance:
            snapshot, whole = x, oracle.whole(x)
        return State(x, leading=leading, snapshot=snapshot, whole=whole)
