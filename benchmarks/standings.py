"""Where DSEG wins and loses against tuned rivals, and what helps it on a GAN."""

from itertools import product

import numpy as np
import pandas as pd
from record import DOCS, parser_of, publish, table

import saddlelab
from saddlelab.optimizers import AltAdam
from saddlelab.schedules import Power


def budget(options, **usual):
    least = {"trials": 2, "calls": 100}
    return {key: max(least[key], round(value * options.size)) for key, value in usual.items()}


def short_standing(board):
    """For each game: the first method, and how DSEG, extragradient and `auto` compare with it."""
    lines = []
    for game in board.problems:
        first, kinds = board.leader(game), [board.cell(m, game).kind for m in board.methods]
        level = sum(kind in ("best", "tie", "unclear") for kind in kinds) - 1
        name = f"`{first['method']}`" + f", or {level} more" * bool(level)
        cells = [str(board.cell(method, game)) for method in ("dseg", "eg", "auto")]
        lines.append([f"`{game}`", name, first["error"], *cells])
    return table(lines, ["Game", "First", "Its error", "DSEG", "Extragradient", "`auto`"])


def full(options):
    """The full suite.

    All 37 methods meet on [11 games](reference/keys.md#suites), each where it applies. These are
    the stored results, and [the guide](how-to/rank.md) explains their method and their cells. The
    first method is named with the number of others that cannot be told from it. Only four methods
    use the structure of `finite_sum`, and `shgd` needs Jacobian products. The constants of `auto`
    and `dseg_adaptive` were chosen on other instances of such games, which flatters them untuned.
    """
    few = {"optimizers": ["dseg", "eg", "auto"], "games": ["bilinear", "leduc"]}
    board, text = saddlelab.leaderboard(suite="full", **few if options.size < 1 else {}), []
    for part, title in zip(
        board.boards, ("By last iterate", "By best output", "Untuned"), strict=True
    ):
        file = f"figures/standing-{part.standing}.csv"
        if options.record:
            headers, rows = board.standing(part.standing).table()
            pd.DataFrame(rows, columns=headers).to_csv(DOCS / file, index=False)
        text += [f"**{title}** ([all methods]({file})):", short_standing(part)]
    return "\n\n".join(text)


def ranked(board, metric):
    rows = sorted(board.rows, key=lambda row: row["rank"] or np.inf)
    lines = [
        [f"`{row['method']}`", row["error"], f"{row['error_low']:.3g} to {row['error_high']:.3g}"]
        for row in rows
    ]
    return table(lines, ["Method", metric, "95% interval"])


def ring(options):
    """The ring of Gaussians.

    Each method gets three searches of 32 trials, and a trial is 6,000 calls on one seed. The
    winners run on 3 fresh seeds. `alt_adam` takes five steps of the critic for each of the
    generator.
    """
    methods = {"alt_adam": AltAdam(inner=5), "dseg": "dseg", "extra_adam": "extra_adam"}
    keys = budget(options, trials=32, calls=6000)
    board = saddlelab.leaderboard(["ring_gan"], methods, seeds=1, **keys)
    if options.record:
        board.results.save(DOCS / "figures/ring.png", x="calls")
    picture = "![Coverage of the three winners against oracle calls](figures/ring.png)"
    return f"{ranked(board, 'Coverage (higher is better)')}\n\n{picture}"


def digits(options):
    """A neural GAN on the digits.

    Each method gets three searches of 16 trials of 4,000 calls, and the winners run on 3 fresh
    seeds. A method with one call a step takes twice the steps. The budget is short, so this says
    little about long training.
    """
    methods = ["dseg", "eg", "gda", "og", "adam", "extra_adam", "optimistic_adam"]
    keys = budget(options, trials=16, calls=4000)
    board = saddlelab.leaderboard(["digits_gan"], methods, seeds=1, **keys)
    return ranked(board, "Fréchet distance (lower is better)")


def stepsizes(options):
    """Stepsizes for a GAN.

    Each cell is the coverage on `ring_gan` after 6,000 calls, where 1 is the best, as a mean over 4
    seeds. The generator's `lr` is 0.01 for DSEG and 0.003 for `ExtraAdam`. Both stepsizes are
    constant, and the critic's are those of the generator times its speed.
    """
    speeds, reaches, rows = (1, 3, 10), (1, 3, 10), []
    for method, lr in (("dseg", 0.01), ("extra_adam", 0.003)):
        grid = {
            f"{reach} {speed}": (method, Power(reach * lr, lr, 0, 0, ratio=speed))
            for reach, speed in product(reaches, speeds)
        }
        runs = saddlelab.compare("ring_gan", grid, seeds=4, **budget(options, calls=6000))
        for reach in reaches:
            ends = [runs[f"{reach} {speed}"].mean()[-1] for speed in speeds]
            cells = ["diverged" if np.isnan(end) else f"{end:.2f}" for end in ends]
            rows.append([f"`{method}`", f"{reach} × `lr`", *cells])
    return table(rows, ["Method", "`explore_lr`", *(f"Critic {s}× as fast" for s in speeds)])


def search(options):
    """What a search gains.

    Anchored gradient is tuned on `bilinear` with 160 trials of 10⁴ steps, from the paper's
    settings. The winner and the start then run on fresh seeds.
    """
    keys = budget(options, trials=160, calls=10_000)
    tuning = saddlelab.tune("bilinear", "anchored", **keys)
    start, winner = (run.mean()[-1] for run in (tuning.start, tuning.winner))
    return table([[start, winner, winner / start]], ["The paper's `dist2`", "Tuned", "Ratio"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (full, ring, digits, stepsizes, search)}
    options = parser_of(__doc__, parts).parse_args()
    publish(parts[options.part], options)
