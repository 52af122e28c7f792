"""Untuned methods on generated affine games: the final error over the statistical floor.

`auto` was developed on the games numbered under 1000. The default games are 1000 to 1199.
"""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import ortho_group

import saddlelab
from saddlelab.problems import Affine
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


def summarise(rows, methods):
    print(f"{len(rows)} games\n{'':14}  median      95%    worst  within 1.5×  diverged")
    for method in methods:
        ratios = np.array([row[method] for row in rows])
        levels = np.percentile(ratios, [50, 95, 100], method="nearest")
        cells = "".join(f"{level:9.3g}" for level in levels)
        print(f"{method:13}{cells}{(ratios <= 1.5).mean():13.1%}{np.isinf(ratios).sum():10}")
    errors = [row["standard_error"] for row in rows]
    print(f"auto's median standard error: {np.median(errors):.2f}")
    calls = np.array([row["noiseless"] for row in rows])
    print("With no noise, calls until dist2 has fallen by 1e6, 1e12 and 1e18:")
    print(f"median {np.median(calls, 0)}, worst {calls.max(0)}")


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--games", type=int, default=200)
    parser.add_argument("--rivals", nargs="*", default=METHODS[1:])
    parser.add_argument("--out", type=Path, default=Path("outputs/floor"))
    options = parser.parse_args()
    methods, rows = ["auto", *options.rivals], []
    options.out.mkdir(parents=True, exist_ok=True)
    for number in range(options.first, options.first + options.games):
        rows.append(measure(number, methods))
        (options.out / "games.json").write_text(json.dumps(rows))
    summarise(rows, methods)
    draw(rows, methods, options.out / "floor.png")


if __name__ == "__main__":
    main()
