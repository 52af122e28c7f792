"""Untuned methods on affine games: the final error over the statistical floor."""

import matplotlib.pyplot as plt
import numpy as np
from record import DOCS, parser_of, publish, table
from scipy.stats import ortho_group

import saddlelab
from saddlelab.data.readers.matrices import read_array
from saddlelab.problems import Affine, Bilinear, MatrixGame
from saddlelab.report.names import method_title
from saddlelab.report.style import RC_PARAMS

CALLS, MOST_CONDITION = 30_000, 30
METHODS = ("auto", "dseg_adaptive", "eg_restarted", "adapeg", "eg_average", "dseg")
KINDS = ("rotation", "normal", "mixed", "one-sided", "curved")
# The players' own curvature, against a coupling of norm 1.
CURVATURES = {"mixed": (0.01, 1), "one-sided": (0.03, 1), "curved": (1, 30)}
TICKS = {ratio: f"{ratio:g}" for ratio in (0.01, 0.1, 0.5, 1, 1.5, 3, 10, 100)}
TICKS |= {10.0**power: f"$10^{{{power}}}$" for power in (4, 8, 16)}


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_matrix(random, kind, size, condition):
    """A zero-sum game's Jacobian, and the size of its first player."""

    def basis(n):
        return ortho_group.rvs(n, random_state=random) if n > 1 else np.ones((1, 1))

    def spectrum(n):
        low, rest = 1 / condition, np.ones(n - 1)
        shapes = [np.geomspace(1, low, n), np.linspace(1, low, n), [*rest, low], [1, *low * rest]]
        return np.array(shapes[random.choice(4, p=[0.5, 0.2, 0.15, 0.15])])

    def curvature(n):
        axes = basis(n)
        return axes * spectrum(n) @ axes.T

    second = size // 2
    if kind in CURVATURES and random.random() < 0.5:
        second = int(random.integers(1, second + 1))
    first = size - second if kind in CURVATURES else second
    left, right, values = basis(first)[:, :second], basis(second), spectrum(second)
    if kind in CURVATURES:
        weight = log_uniform(random, *CURVATURES[kind])
        own = [weight * curvature(first), weight * curvature(second) * (kind != "one-sided")]
    else:  # each plane has its own mix of the two
        angles = random.uniform(0, np.pi / 2, second) * (kind == "normal")
        own = [axes * (values * np.sin(angles)) @ axes.T for axes in (left, right)]
        values = values * np.cos(angles)
    coupling = left * values @ right.T
    return np.block([[own[0], coupling], [-coupling.T, own[1]]]), first


def draw_game(number):
    """`Affine`'s arguments, and the game's kind. Its condition is that before the units change."""
    random = np.random.default_rng([14, number])
    size, kind = round(log_uniform(random, 1.5, 400)), str(random.choice(KINDS))
    condition = min(MOST_CONDITION, log_uniform(random, 1.5, 50))
    matrix, split = draw_matrix(random, kind, size, condition)
    while np.linalg.cond(matrix) > MOST_CONDITION + 1e-3:
        condition = max(1, 0.8 * condition)
        matrix, split = draw_matrix(random, kind, size, condition)
    units, scale = np.ones(len(matrix)), log_uniform(random, 0.01, 100)
    if random.random() < 0.35:
        units[split:] = log_uniform(random, 1e-3, 1e3) ** 0.5
    matrix = scale * units[:, None] * matrix * units
    solution, way = random.standard_normal((2, len(matrix)))
    distance = log_uniform(random, *((10, 1000) if random.random() < 0.3 else (0.3, 10)))
    sigma = log_uniform(random, *((1e-6, 0.01) if random.random() < 0.3 else (0.01, 1)))
    return kind, {
        "matrix": matrix,
        "vector": -matrix @ solution,
        "split": split,
        "start": solution + distance * way / np.linalg.norm(way),
        "sigma": scale * sigma,
        "noise": str(random.choice(["gaussian", "uniform", "student_t"], p=[0.6, 0.1, 0.3])),
        "df": float(random.choice([2.5, 3, 5])),
    }


def measure(number, methods):
    kind, settings = draw_game(number)
    game, row = Affine(**settings), {"game": number, "kind": kind, "size": len(settings["start"])}
    # Enough seeds for a standard error near 7%, however few directions make up the floor.
    shares = game.spectrum.values**-2
    seeds = int(np.clip(400 * shares.square().sum() / shares.sum() ** 2, 8, 400))
    for method in methods:
        count = seeds if method == "auto" else 8
        run = saddlelab.solve(
            game, method, calls=CALLS, seeds=count, seed=1000 * number, brief=True
        )
        ratios = np.nan_to_num(run.curve()[:, -1], nan=np.inf) / run.notes["floor"][-1]
        row[method] = float(ratios.mean())
        if method == "auto":
            row["standard_error"] = float(ratios.std(ddof=1) / count**0.5)
    quiet = Affine(**settings | {"sigma": 0})
    run = saddlelab.solve(quiet, "auto", calls=CALLS, seeds=1, seed=number, record_every=50)
    reached = [run.calls[run.mean() < fall * run.mean()[0]] for fall in (1e-6, 1e-12, 1e-18)]
    return row | {"noiseless": [float(calls[0]) if len(calls) else np.inf for calls in reached]}


def summary(rows):
    def line(method):
        ratios = np.array([row[method] for row in rows])
        levels = np.percentile(ratios, [50, 95, 100], method="nearest")
        return [f"`{method}`", *levels, (ratios <= 1.5).sum(), np.isinf(ratios).sum()]

    headers = ["Method", "Median", "95% of games", "Worst", "Games within 1.5×", "Diverged"]
    error = np.median([row["standard_error"] for row in rows])
    calls = np.array([row["noiseless"] for row in rows])
    noiseless = [["median", *np.median(calls, 0)], ["worst", *calls.max(0)]]
    return (
        f"{table(map(line, METHODS), headers)}\n\n"
        f"The median standard error of `auto`'s ratio is {error:.2f}. With no noise, it needs this "
        "many calls for `dist2` to fall by a given factor:\n\n"
        + table(noiseless, ["Game", "10⁶", "10¹²", "10¹⁸"])
    )


def stretched(ratio):
    return np.arcsinh(np.log(np.maximum(ratio, 1e-300)))


@plt.rc_context(RC_PARAMS)
def draw(rows, methods, path):
    figure, axes = plt.subplots(figsize=(7.4, 4.2), layout="constrained")
    sizes = np.log([row["size"] for row in rows])
    across = 0.7 * (sizes - sizes.min()) / (np.ptp(sizes) or 1) - 0.35
    for place, method in enumerate(methods):
        ratios = np.array([row[method] for row in rows])
        axes.scatter(place + across, ratios, s=6, color="#0072b2", alpha=0.55, linewidths=0)
        axes.hlines(np.median(ratios), place - 0.42, place + 0.42, color="#d55e00")
    axes.axhline(1, color="black", linewidth=0.8)
    # A log axis would show nothing of the ratios near 1.
    axes.set_yscale("function", functions=(stretched, lambda y: np.exp(np.sinh(y))))
    axes.set_yticks(list(TICKS), TICKS.values())
    axes.set(ylim=(0.003, 1e17), ylabel="error over the statistical floor")
    axes.set_xlabel("a dot for each game, small games on the left; the bar is the median")
    axes.set_xticks(range(len(methods)), map(method_title, methods))
    axes.grid(axis="x", visible=False)
    figure.savefig(path)


def generated(options):
    """Untuned methods on 200 affine games.

    Each method gets 30,000 calls with its defaults, and each figure is its error over the
    [statistical floor](how-to/theory.md#the-statistical-floor). The games played no part in
    developing `auto`. They have 2 to 400 coordinates and a condition of up to 30, and a third have
    players in units up to 32× apart. They mix rotation and curvature, and start up to 1,000 away.
    The noise is 10⁻⁶ to 1 times the matrix's scale, with tails as heavy as Student's at 2.5
    degrees. `auto` has 8 to 400 seeds a game, and the others have 8. The rivals' defaults use the
    matrix, while `auto` is told nothing. The floor binds only in the long run, so a method with
    small steps may lie under it.
    """
    # auto was developed on the games numbered under 1000.
    rows = [measure(1000 + k, METHODS) for k in range(max(2, round(200 * options.size)))]
    draw(rows, METHODS, DOCS / "figures/floor.png" if options.record else "floor.png")
    picture = "![The error over the floor, for each game and method](figures/floor.png)"
    return f"{picture}\n\n{summary(rows)}"


def matrix(options):
    """A real matrix, untuned.

    SuiteSparse's `west0067` (A. Westerberg) has condition 130. As the coupling of a bilinear game,
    it gets 200,000 calls on each of 96 seeds. The last row is noiseless Kuhn poker, on 10 seeds.
    """
    game, rows = Bilinear(read_array(options.file)), []
    keys = {"calls": max(100, round(2e5 * options.size)), "seeds": 96}
    for method, schedule in (("auto", "auto"), ("dseg", "auto"), ("dseg", "theory")):
        run = saddlelab.solve(game, method, schedule, **keys)
        ratios = run.curve()[:, -1] / run.notes["floor"][-1]
        spread = ratios.std(ddof=1) / len(ratios) ** 0.5
        name = f"`optimizer={method} schedule={schedule}`"
        rows.append([name, *run.mean()[[0, -1]], f"{ratios.mean():,.2f} ± {spread:.2f}"])
    poker = saddlelab.solve(MatrixGame(sigma=0), "auto", calls=2400, seeds=10)
    gaps = poker.curve().max(0)[[0, -1]]
    rows.append(["`auto` on Kuhn poker: the worst gap, in 2,400 calls", *gaps, "–"])
    return table(rows, ["Run", "At the start", "At the end", "Over the floor"])


if __name__ == "__main__":
    parts = {"generated": generated, "matrix": matrix}
    parser = parser_of(__doc__, parts)
    parser.add_argument("file", nargs="?", help="for matrix")
    options = parser.parse_args()
    publish(parts[options.part], options)
