"""Game trees: how fast `dcfr` iterates, and who wins on sampled Leduc poker.

Both parts need OpenSpiel. `speed` also needs LiteEFG, which compiles as it installs:
`pip install --no-deps liteefg==1.0.0`.
"""

import contextlib
import io
import os
import tempfile
import time

import numpy as np
import pyspiel
import torch
from record import parser_of, publish, table

import saddlelab
from saddlelab.problems import GameTree

RIVALS = ["dseg", "eg_average", "og", "mirror_prox", "omwu", "mmd", "pdhg"]
RIVALS += ["cfr_plus", "pcfr_plus", "dcfr"]
BATCH = 128


class LiteEFG:
    def __init__(self, name):
        import LiteEFG as lite
        from LiteEFG.baselines import DCFR

        # It talks, and writes each game to a folder in the user's home.
        with tempfile.TemporaryDirectory() as home, contextlib.redirect_stdout(io.StringIO()):
            real, os.environ["HOME"] = os.environ["HOME"], home
            self.game = lite.OpenSpielEnv(pyspiel.load_game(name), traverse_type="Enumerate")
            self.rule, os.environ["HOME"] = DCFR.graph(), real
        self.game.set_graph(self.rule)
        self.gaps = []

    def seconds_each(self, iterations):
        """The gap is taken after each iteration, off the clock."""
        spent = 0.0
        for _ in range(iterations):
            began = time.perf_counter()
            self.rule.update_graph(self.game)
            spent += time.perf_counter() - began
            average = self.rule.current_strategy("average-iterate")
            self.game.update_strategy(average)
            self.gaps.append(sum(self.game.exploitability(average, "last-iterate")))
        return spent / iterations


def seconds_each(game, steps, seeds=1):
    began = time.perf_counter()
    saddlelab.solve(game, "dcfr", steps=steps, seeds=seeds, record_every=steps)
    return (time.perf_counter() - began) / steps / seeds


def iterations_ratio(ours, theirs, most, least):
    """To reach each of 20 gaps: their geometric mean, and their range."""
    targets = np.geomspace(most, least, 20)[:, None]
    reached = [np.asarray(gaps) <= targets for gaps in (ours, theirs)]
    if not all(own.any(1).all() for own in reached):
        return "not reached"
    ratios = (reached[0].argmax(1) + 1) / (reached[1].argmax(1) + 1)
    return f"{np.exp(np.log(ratios).mean()):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def speed(options):
    """Discounted CFR against LiteEFG.

    Both run on one core with the paper's settings, in five alternating turns, and a time is the
    median of those. Ours is a whole call of `solve`, measured only at its ends. Each record in
    between costs about two iterations. LiteEFG 1.0.0 is timed on its updates alone. The last column
    is our iterations over its, to reach each of 20 log-spaced gaps: from 0.1 to 0.0003 on Leduc,
    and to 0.005 on Liar's Dice. It gives their geometric mean and their range. On Leduc the two
    agree for about 100 iterations, and then rounding sends them on different paths.
    """
    torch.set_num_threads(1)
    rows = []
    for name, batches, ours, theirs, targets in (
        ("leduc_poker", (1, 32), 2000, 300, (0.1, 0.0003)),
        ("liars_dice", (1,), 1000, 24, (0.1, 0.005)),
    ):
        ours, theirs = (max(2, round(count * options.size)) for count in (ours, theirs))
        game, peer = GameTree(name), LiteEFG(name)
        curve = saddlelab.solve(game, "dcfr", steps=10 * theirs, seeds=1, record_every=1).mean()[1:]
        turns = [
            [peer.seconds_each(theirs), *(seconds_each(game, ours, seeds) for seeds in batches)]
            for _ in range(5)
        ]
        lite, *times = 1e6 * np.median(turns, 0)
        for seeds, own in zip(batches, times, strict=True):
            needed = iterations_ratio(curve, peer.gaps, *targets) * (seeds == 1)
            rows.append([f"`{name}`", seeds, own, f"{lite:,.0f}", f"{lite / own:.0f}×", needed])
    headers = ["Game", "Batch", "Ours, µs each", "LiteEFG, µs", "Ratio", "Iterations"]
    return table(rows, headers)


def monte_carlo_cfr(sampling, plays, seed):
    """Its mean gap over the last fifth of the plays."""
    game, gaps = pyspiel.load_game("leduc_poker"), []
    solver = getattr(pyspiel, f"{sampling.title()}SamplingMCCFRSolver")(game, seed=seed)
    for done in range(1, plays + 1):
        solver.run_iteration()
        if done in (plays * 8 // 10, plays * 9 // 10, plays):
            gaps.append(pyspiel.nash_conv(game, solver.average_policy(), True))
    return np.mean(gaps)


def sampled(options):
    """Sampled Leduc poker.

    Every method samples 128,000 plays for each player. Ours take them as 1,000 calls of 128 plays.
    Each gets three searches of 24 trials for its last iterate, and three for its best output. The
    winners run on 3 fresh seeds. OpenSpiel's Monte Carlo CFR updates after every play, and runs
    with its defaults on 9 seeds. A cell is the mean gap over the last fifth of the run, with its
    95% interval. Uniform play has a gap of 4.75.
    """
    calls, trials = max(20, round(1000 * options.size)), max(2, round(24 * options.size))
    games = {kind: GameTree(sampling=kind, batch=BATCH) for kind in ("external", "outcome")}
    rivals = RIVALS if options.size >= 1 else ["dseg", "dcfr"]
    board = saddlelab.leaderboard(games, rivals, suite="quick", trials=trials, calls=calls, seeds=1)
    cells = {
        (f"`{row['method']}`", row["problem"], row["standing"]): [
            row[key] for key in ("error", "error_low", "error_high")
        ]
        for row in board.rows
    }
    for kind in games:
        gaps = [monte_carlo_cfr(kind, BATCH * calls, seed) for seed in range(9)]
        margin = 2.306 * np.std(gaps, ddof=1) / 3
        cells["OpenSpiel's MCCFR", kind, "best"] = np.mean(gaps) + margin * np.array([0, -1, 1])
    names = [*(f"`{name}`" for name in rivals), "OpenSpiel's MCCFR"]
    columns = [(kind, standing) for kind in games for standing in ("best", "last")]

    def cell(*key):
        return "{:.3g} ({:.2g}–{:.2g})".format(*cells[key]) if key in cells else ""

    def place(column):
        gaps = {name: cells[name, *column][0] for name in names if (name, *column) in cells}
        order = sorted(gaps, key=gaps.get)
        ratio, rank = gaps["`dseg`"] / gaps[order[0]], order.index("`dseg`") + 1
        return f"{rank} of {len(order)}" + f", at {ratio:.2g}× {order[0]}" * (rank > 1)

    names.sort(key=lambda name: cells[name, *columns[0]][0])
    rows = [[name, *(cell(name, *column) for column in columns)] for name in names]
    titles = {"best": "best output", "last": "last iterate"}
    headers = [f"{kind.title()}, {titles[standing]}" for kind, standing in columns]
    return table([*rows, ["**DSEG's place**", *map(place, columns)]], ["Method", *headers])


PARTS = {"speed": speed, "sampled": sampled}

if __name__ == "__main__":
    options = parser_of(__doc__, PARTS).parse_args()
    publish(PARTS[options.part], options)
