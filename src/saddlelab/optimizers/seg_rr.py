from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import NeedsFiniteSum, Oracle, State, Stepsizes, as_oracle
from saddlelab.optimizers.dseg import DSEG


@dataclass(frozen=True)
class SEGRR(NeedsFiniteSum, DSEG):
    """Same-sample extragradient with random reshuffling (Emmanouilidis et al., 2024).

        for each term i:  x = x - eta * V_i(x - gamma * V_i(x))

    It needs a finite sum. An epoch visits each term once, in a new order, and keeps its first
    stepsizes. Each term costs two oracle calls. The outputs are `epoch`, which is the point at the
    end of the last whole epoch, and `last`.

    The rule was taken from published code, but has not been run against it.
    """

    name, title, colour, dashes = "seg_rr", "SEG-RR", "#aa4499", 1
    takes_penalties = True

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, epoch=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        place = (sizes.t - 1) % self.epoch_length(oracle.components)
        if place == 0:
            order, gamma, eta = self.plan_epoch(oracle.shuffle(), sizes)
        else:
            order, gamma, eta = state.order, state.gamma, state.eta
        term = oracle.term(order[..., place])
        same = as_oracle(lambda x: oracle(x, term), oracle)
        moved = super().step(state, same, Stepsizes(gamma, eta, sizes.t))
        x, epoch = oracle.project(moved.x), state.epoch
        if place == order.shape[-1] - 1:
            x = epoch = self.end_epoch(x, state.epoch)
        return State(x, leading=moved.leading, epoch=epoch, order=order, gamma=gamma, eta=eta)

    def epoch_length(self, components: int) -> int:
        return components

    def plan_epoch(self, shuffled: Tensor, sizes: Stepsizes) -> tuple[Tensor, Tensor, Tensor]:
        """The order of the terms, and the two stepsizes."""
        return shuffled, sizes.gamma, sizes.eta

    def end_epoch(self, x: Tensor, start: Tensor) -> Tensor:
        return x

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"epoch": state.epoch, "last": state.x}
