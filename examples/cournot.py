"""A game of three players: firms choose how much to make, and the price falls with the total.

Commands take it too:
`saddlelab run problem=custom problem.factory=examples/cournot.py:make`
"""

import torch

from saddlelab import Game, Metric, solve
from saddlelab.problems import Constrained, NonNegative

DEMAND, COSTS = 10.0, (1.0, 2.0, 3.0)
# Each firm's best reply is (DEMAND - its cost - the others' total) / 2. Together they give:
EQUILIBRIUM = [(DEMAND + sum(COSTS)) / (len(COSTS) + 1) - cost for cost in COSTS]


def make(sigma: float = 0.1):
    def loss_of(firm):
        def loss(*arguments):
            *quantities, _batch = arguments
            price = DEMAND - sum(quantities)
            return -quantities[firm] * (price - COSTS[firm])

        return loss

    def dist2(*quantities):
        return sum((q - best) ** 2 for q, best in zip(quantities, EQUILIBRIUM, strict=True))

    game = Game(
        players=[torch.zeros(()) for _ in COSTS],
        loss=[loss_of(firm) for firm in range(len(COSTS))],
        sigma=sigma,
        metrics={"dist2": Metric(dist2, higher_is_better=False, log=True)},
    )
    return Constrained(game, NonNegative(), NonNegative(), NonNegative())


if __name__ == "__main__":
    market = make()
    result = solve(market, "dseg", steps=1000, seeds=3)
    market.load(result)
    print(result, [round(quantity.item(), 2) for quantity in market.players], EQUILIBRIUM)
    result.save("cournot.png")
    assert result.mean()[-1] < 1e-3, "the firms should have reached the equilibrium"
