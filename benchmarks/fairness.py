"""Whether a leaderboard's intervals hold, how well it tunes, and how long a user waits for it."""

import shutil
import subprocess
import sys
import tempfile
import time
from itertools import permutations

import numpy as np
from record import ROOT, parser_of, publish, table

import saddlelab
from saddlelab.lab.ranking.suites import TRIALS, suite_named

METHODS = suite_named("", "quick").methods


def tuned(options, trials=TRIALS, **more):
    """The tuned standings of the quick suite's own six methods."""
    if options.size < 1:
        trials, more = trials // 96, more | {"calls": 100, "games": "bilinear", "seeds": 1}
    methods = METHODS if options.size >= 1 else ["dseg", "og"]
    board = saddlelab.leaderboard(None, methods, suite="quick", trials=trials, **more)
    rows = board.to_frame().set_index(["standing", "problem", "method"]).sort_index()
    return rows.loc[["last", "best"]].query("trials > 1")


def intervals(options):
    """Whether the intervals hold.

    The quick suite runs under ten sampler seeds. A cell is `dseg`, `eg`, `og`, `gda` or
    `extra_adam` on one game, by its last iterate or its best output. In each cell, each seed's 95%
    interval is tried on the results of the other nine. A width is the ratio of an interval's ends,
    or for a rank their difference. The intervals' model was fitted to other runs than these.
    """
    frames = [tuned(options, sampler_seed=seed) for seed in range(10 if options.size >= 1 else 2)]
    rows = []
    for title, key, ends in (
        ("The error", "error", "error"),
        ("Its ratio to the best", "ratio_to_best", "ratio"),
        ("The rank", "rank", "rank"),
    ):
        low, high = (f"{ends}_{end}" for end in ("low", "high"))
        held = np.mean([b[key].between(a[low], a[high]) for a, b in permutations(frames, 2)], 0)
        widths = [own[high] - own[low] if key == "rank" else own[high] / own[low] for own in frames]
        least = "{2} on {1}, {0}".format(*frames[0].index[held.argmin()])
        counts = f"{(held >= 0.9).sum()} of {len(held)}"
        rows.append(
            [
                title,
                f"{held.mean():.1%}",
                counts,
                f"{held.min():.0%} ({least})",
                float(np.nanmedian(widths)),
            ]
        )
    return table(
        rows, ["Interval of", "Held", "Cells at 90% or more", "Worst cell", "Median width"]
    )


def longer(options):
    """Against a search ten times as long.

    The quick suite's five tuned rivals get searches of 1,920 trials in place of 192. A cell is the
    usual winner's error over that of the longer search's winner, on the same fresh instances. It is
    bold if it is above 1.5.
    """
    ratios = (tuned(options).error / tuned(options, 10 * TRIALS).error).unstack("problem")
    titles = {"last": "last iterate", "best": "best output"}

    def cell(ratio):
        return (
            "diverged" if np.isnan(ratio) else f"**{ratio:.2f}**" if ratio > 1.5 else f"{ratio:.2f}"
        )

    rows = [[titles[k], f"`{m}`", *map(cell, own)] for (k, m), own in ratios[::-1].iterrows()]
    return table(rows, ["Standing", "Method", *(f"`{game}`" for game in ratios)])


def waiting(options):
    """The wait for a rank.

    Each is the whole command `saddlelab leaderboard --suite …` for the gallery's `HeavyDSEG`, in an
    empty folder. It includes starting up, a new MLflow store, the figures and the page.
    """
    rows = []
    for suite in ("quick", "full"):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(ROOT / "examples" / "method.py", folder)
            words = ["leaderboard", "--suite", suite, "optimizer.factory=method.py:HeavyDSEG"]
            began = time.perf_counter()
            subprocess.run([sys.executable, "-m", "saddlelab", *words], cwd=folder, check=True)
            seconds, frame = (
                time.perf_counter() - began,
                saddlelab.load(f"{folder}/leaderboard").to_frame(),
            )
        rivals = frame[frame.stored & (frame.trials > 0)].method.nunique()
        rows.append([f"`{suite}`", frame.problem.nunique(), rivals, round(seconds)])
    return table(rows, ["Suite", "Games", "Stored rivals", "Seconds"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (intervals, longer, waiting)}
    options = parser_of(__doc__, parts).parse_args()
    publish(parts[options.part], options)
