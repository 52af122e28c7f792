from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import ETA, Optimizer, Oracle, State, Stepsizes, around, proximal


@dataclass(frozen=True)
class BCSEG(Optimizer):
    """Bias-corrected stochastic extragradient, BC-PSEG+ (Pethick et al., 2023).

        h       = x - gamma * V(x; s) + (1 - alpha) * (last h - last x + gamma * V(last x; s))
        leading = project(h)
        x_next  = x - alpha * (h - leading + gamma * V(leading; s')),    alpha = eta / gamma

    It makes three oracle calls a step, on the samples s and s'. It converges under the weak Minty
    condition, with a constant gamma. Only `leading` is projected, so V must be defined outside a
    constraint's set too. The result is the projection of x, or under a penalty `leading`.

    It matches its authors' code (github.com/LIONS-EPFL/stochastic-weak-minty-code) while no
    constraint binds. They carry the last `leading` where we carry the last h, and with a solution
    on the boundary their x drifts away from it.
    """

    name, title, colour = "bc_seg", "BC-SEG+", "#aa4499"
    family = "bc_seg"
    ranges = {"schedule.gamma1": around(0.03, 4.0)} | ETA
    isotropic = takes_penalties = True
    leaves_the_set = True

    def init(self, x: Tensor, oracle: Oracle) -> State:
        result = {"result": x} if getattr(oracle, "penalised", False) else {}
        return State(x, leading=x, overshoot=0 * x, before=x, **result)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        sample, alpha = oracle.draw(), sizes.eta / sizes.gamma
        last_h = state.leading + state.overshoot
        bias = last_h - state.before + sizes.gamma * oracle(state.before, sample)
        h = state.x - sizes.gamma * oracle(state.x, sample) + (1 - alpha) * bias
        leading = oracle.project(proximal(oracle, h, sizes.gamma))
        x = state.x - alpha * (h - leading) - sizes.eta * oracle(leading)
        result = {"result": leading} if "result" in vars(state) else {}
        return State(x, leading=leading, overshoot=h - leading, before=state.x, **result)

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"last": vars(state).get("result", state.x)}
