"""A method of your own: DSEG with a momentum term.

Commands take it too:
`saddlelab sweep tune optimizer=custom optimizer.factory=examples/method.py:HeavyDSEG`
"""

from dataclasses import dataclass
from typing import ClassVar

from saddlelab import Optimizer, State, compare


@dataclass(frozen=True)
class HeavyDSEG(Optimizer):
    momentum: float = 0.2
    search: ClassVar = {"optimizer.momentum": "interval(-0.5, 0.9)"}

    def init(self, x, oracle):
        return State(x, before=x)

    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        push = self.momentum * (state.x - state.before)
        return State(state.x - sizes.eta * oracle(leading) + push, before=state.x)


if __name__ == "__main__":
    results = compare("bilinear", [HeavyDSEG(), "dseg", "eg"], steps=1000)
    print(results)
    results.save("method.png")
    curve = results["HeavyDSEG"].mean()
    assert curve[-1] < curve[0] / 10
