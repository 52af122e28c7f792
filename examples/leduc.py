"""Leduc poker from sampled play: DSEG against regret matching and three more rivals.

Each oracle call samples 64 plays for each player. The stepsizes are set by hand here, and the
results page has the same contest with every method tuned.
"""

from saddlelab import compare
from saddlelab.problems import GameTree
from saddlelab.schedules import Auto

RIVALS = {
    "dseg": ("dseg", Auto(gamma1=0.6, eta1=0.6)),
    "pdhg": ("pdhg", Auto(gamma1=0.4)),
    "mmd": ("mmd", Auto(eta1=1.0)),
    "cfr_plus": "cfr_plus",
    "pcfr_plus": "pcfr_plus",
    "dcfr": "dcfr",
}

if __name__ == "__main__":
    game = GameTree("leduc_poker", sampling="external", batch=64)
    results = compare(game, RIVALS, calls=1000, seeds=2, brief=True, output="average")
    print(results)
    results.save("leduc.png")
    for name, result in results.items():
        assert result.mean()[-1] < 0.35 * result.mean()[0], f"{name} should have cut the gap"
