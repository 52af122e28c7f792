"""The paper's Figures 1 to 5, from the results of its sweeps."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from saddlelab.engine.recording import Recording
from saddlelab.report.curves import curve_of
from saddlelab.report.figure import save_comparison
from saddlelab.report.look import Look
from saddlelab.report.names import method_title, traits_of
from saddlelab.report.series import Series
from saddlelab.report.style import RC_PARAMS, RED, line_styles

Runs = Mapping[str, Sequence[Recording]]  # by sweep

_GAMES = {
    "paper_bilinear": "bilinear",
    "paper_quartic": "strongly convex-concave",
    "paper_gan": "Gaussian GAN",
}
_LABELS = {"dist2": r"$\mathrm{dist}(X_t, \mathcal{X}^*)^2$", "field_norm2": r"$\|V(X_t)\|^2$"}
# Paul Tol's muted palette, for colour-blind readers: one colour for each pair of exponents.
_PAIR_COLOURS = ["#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77", "#cc6677"]
_PAIR_COLOURS += ["#882255", "#aa4499"]


def save_figures(runs: Runs, paths: Mapping[str, np.ndarray], out: Path) -> None:
    with rc_context(RC_PARAMS):
        figures = [
            _planar(runs["paper_planar"], paths),
            _region(runs["paper_region"]),
            _by_exponents(runs, ["dseg"]),
            _by_exponents(runs, ["dseg", "og"]),
        ]
        for number, figure in enumerate(figures, 1):
            for suffix in ("png", "pdf"):
                figure.savefig(out / f"figure{number}.{suffix}")
    save_comparison([_series(result) for result in runs["compare_bilinear"]], out / "figure5")


def _series(result: Recording) -> Series:
    return Series(_method(result), result)


def _method(result: Recording) -> str:
    return result.config["optimizer"]["name"]


def exponents(result: Recording) -> tuple[float, float]:
    return result.config["schedule"]["r_gamma"], result.config["schedule"]["r_eta"]


def _planar(results: Sequence[Recording], paths: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(9, 3), layout="constrained")
    *planes, curves = figure.subplots(1, len(results) + 1)
    reach = 1.05 * max(np.nanmax(abs(path)) for path in paths.values())
    for axes, result in zip(planes, results, strict=True):
        name = _method(result)
        path, colour = paths[name], line_styles([traits_of("optimizer", name)])[0]["color"]
        axes.plot(path[..., 0], path[..., 1], color=colour, linewidth=0.5, alpha=0.7)
        axes.plot(*path[0, 0], "o", color=colour, label="start")
        axes.plot(0, 0, "k+", label="solution")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="θ", ylabel="φ")
        axes.set_title(f"{method_title(name)}: {len(path) - 1:,} steps of {path.shape[1]} seeds")
        axes.legend(loc="lower left", ncols=2, handlelength=1)
        curves.loglog(result.steps[1:], result.mean()[1:], color=colour, label=method_title(name))
    curves.set(xlabel="steps", ylabel=_LABELS["dist2"], title="exact expectation")
    curves.legend()
    return figure


def _region(results: Sequence[Recording]) -> Figure:
    figure = Figure(figsize=(6.2, 5.4), layout="constrained")
    axes = figure.add_subplot(xlabel=r"$r_\gamma$", ylabel=r"$r_\eta$", aspect="equal")
    axes.grid(False)
    corners = [(0, 1), (0.5, 0.5), (0.25, 0.5)]
    axes.fill(*zip(*corners, strict=True), color="#009e73", alpha=0.25, lw=0, label="Assumption 4")
    axes.plot([0, 0.5], [1, 0.5], color="#009e73", zorder=1)
    axes.plot([0, 0.25, 0.5], [1, 0.5, 0.5], "--", color="#009e73", zorder=1)
    axes.plot([0, 1], [0, 1], ":", color=RED, zorder=1, label="extragradient")
    lost = [exponents(result) for result in results if math.isnan(result.slope())]
    if lost:
        axes.plot(*zip(*lost, strict=True), "x", color="grey", markersize=4, label="diverged")
    for result in results:
        if math.isfinite(slope := round(result.slope(), 2) + 0.0):
            shade = colormaps["RdBu"](0.5 - 0.4 * float(np.clip(slope, -1, 1)))
            box = {"boxstyle": "round,pad=0.2", "facecolor": shade, "linewidth": 0}
            text = f"{slope:.2f}".replace("-", "−")
            ink = "white" if abs(slope) > 0.65 else "black"
            axes.text(
                *exponents(result), text, size=7, color=ink, ha="center", va="center", bbox=box
            )
    axes.set(xlim=(-0.06, 1.06), ylim=(-0.05, 1.05))
    axes.set_title("Exact slope of the squared distance on the planar game, over the last decade")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _by_exponents(runs: Runs, methods: list[str]) -> Figure:
    figure = Figure(figsize=(10, 0.3 + 2.8 * len(methods)), layout="constrained")
    grid = figure.subplots(len(methods), len(_GAMES), squeeze=False)
    pairs = sorted({exponents(result) for sweep in _GAMES for result in runs[sweep]})
    colours = dict(zip(pairs, _PAIR_COLOURS * len(pairs), strict=False))
    for row, method in zip(grid, methods, strict=True):
        for axes, (sweep, title) in zip(row, _GAMES.items(), strict=True):
            for result in runs[sweep]:
                if _method(result) == method:
                    _draw(axes, result, colours[exponents(result)])
            metric = _LABELS.get(runs[sweep][0].main_metric)
            axes.set(xlabel="steps", ylabel=metric, title=f"{method_title(method)}: {title}")
    key = grid[0, 0]
    for (r_gamma, r_eta), colour in colours.items():
        key.plot([], [], color=colour, label=f"{r_gamma:g}, {r_eta:g}")
    if "og" in methods:
        key.plot([], [], "k-", label="OG, residual iterate")
        key.plot([], [], "k--", linewidth=1, label="OG, optimistic iterate")
    figure.legend(loc="outside right center", title=r"$r_\gamma,\ r_\eta$")
    return figure


def _draw(axes: Axes, result: Recording, colour: str) -> None:
    curve = curve_of(_series(result), Look())
    steps, mean, low, high = (part[1:] for part in (curve.x, curve.mean, curve.low, curve.high))
    axes.loglog(steps, mean, color=colour, linewidth=1.2)
    axes.fill_between(steps, low, high, color=colour, alpha=0.15, lw=0)
    if "optimistic" in result.curves:
        axes.loglog(steps, result.mean(output="optimistic")[1:], "--", color=colour, linewidth=0.8)
    if result.diverged_seeds and np.isfinite(mean).any():
        last = np.flatnonzero(np.isfinite(mean))[-1]
        axes.plot(steps[last], mean[last], "x", color=colour)
