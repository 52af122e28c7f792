"""Leduc poker from sampled play: DSEG against regret matching and three more rivals.

Each oracle call samples 64 plays for each player. Each method has its default stepsizes, and the
results page has the same contest with every method tuned.
"""

from saddlelab import compare
from saddlelab.problems import GameTree

RIVALS = ["dseg", "pdhg", "mmd", "cfr_plus", "pcfr_plus", "dcfr"]

if __name__ == "__main__":
    game = GameTree("leduc_poker", sampling="external", batch=64)
    results = compare(game, RIVALS, calls=1000, seeds=2, output="average")
    print(results)
    results.save("leduc.png")
    for name, result in results.items():
        assert result.mean()[-1] < 0.35 * result.mean()[0], f"{name} should have cut the gap"
