"""The comparison figure: curves, each a mean over seeds with a band, on the axes that suit them."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from saddlelab.engine.result import Result
from saddlelab.errors import InputError, check_choice
from saddlelab.io.atomic import atomic_path
from saddlelab.report.overview import status
from saddlelab.report.series import Series
from saddlelab.report.style import GREY, RC_PARAMS, line_styles
from saddlelab.scales import Scale

MAX_NAMED = 10  # with more series than this, only the best are named
BEST_NAMED = 6
HEADROOM = 1e2  # how far above its start the view follows a diverged or unnamed run
_LARGEST = 1e150  # matplotlib's log ticks overflow as a range nears that of a float
_PANEL_INCHES = (4.6, 3.5)
X_LABELS = {"steps": "steps", "calls": "oracle calls"}
Y_LABELS = {"dist2": "squared distance to the solution"}


@dataclass(frozen=True, eq=False)
class Curve:
    """A series as numbers to draw. What cannot be drawn is NaN."""

    series: Series
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    metric: str

    @property
    def diverged(self) -> bool:
        result = self.series.result
        return result.status == "diverged" or bool(result.diverged_seeds)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Best final mean first; unfinished runs after, and diverged ones last."""
        sign = -1 if self.series.result.higher_is_better(self.metric) else 1
        final = sign * self.mean[-1] if np.isfinite(self.mean[-1]) else math.inf
        return self.diverged, self.series.result.status != "finished", final


def draw_curves(
    axes: Axes,
    series: Sequence[Series],
    *,
    x: Literal["steps", "calls"] = "steps",
    metric: str | None = None,
    output: str | None = None,
) -> None:
    """Draw each series' mean, with a band of one standard deviation and a legend at the right.

    `metric` and `output` default to each result's main ones.
    """
    check_choice("x", x, X_LABELS)
    curves = [curve_of(one, x, metric, output) for one in series]
    named = curves
    if len(curves) > MAX_NAMED:
        named = _best(curves)
    others = [curve for curve in curves if curve not in named]
    _set_x_scale(axes, curves)
    logarithmic = _set_y_scale(axes, curves, named)

    entries = []
    styles = line_styles([curve.series.method for curve in named])
    for index, (curve, style) in enumerate(zip(named, styles, strict=True)):
        line = _draw_mean(axes, curve, zorder=3 - index / 100, **style)
        # In a crowd the best curves lie close together, and their bands would hide them.
        if len(curve.series.result.seeds) > 1 and (index == 0 or not others):
            axes.fill_between(
                curve.x, curve.low, curve.high, color=style["color"], alpha=0.15, lw=0
            )
        entries.append((line, _legend_text(curve, logarithmic)))
    for diverged, words in ((False, "more"), (True, "more, diverged")):
        lines = [
            _draw_mean(axes, curve, color=GREY, linewidth=0.6, zorder=0.9)
            for curve in others
            if curve.diverged == diverged
        ]
        if lines:
            entries.append((lines[0], f"{len(lines)} {words}"))

    metrics = dict.fromkeys(y_label(curve.series.result, curve.metric) for curve in curves)
    axes.set_xlabel(X_LABELS[x])
    axes.set_ylabel(", ".join(metrics), parse_math=False)
    if entries:
        add_legend(axes, entries)


def y_label(result: Result, metric: str) -> str:
    said = result.scales.get(metric, Scale()).higher_is_better
    return Y_LABELS.get(metric, metric) + " (higher is better)" * bool(said)


def save_comparison(
    series: Sequence[Series],
    path_without_suffix: Path,
    title: str = "",
    x: Literal["steps", "calls"] = "steps",
) -> list[Path]:
    """Write one panel per problem and main metric. Returns the PNG's path, then the PDF's."""
    if not series:
        raise InputError("there are no results to draw")
    with rc_context(RC_PARAMS):
        return save_figure(comparison_figure(series, title, x), path_without_suffix)


def save_figure(figure: Figure, path_without_suffix: Path) -> list[Path]:
    # Not `with_suffix`, which would cut a name such as "gamma=0.5".
    paths = [Path(f"{path_without_suffix}.{suffix}") for suffix in ("png", "pdf")]
    bounds = figure.get_tightbbox().padded(0.08)  # measured once for both files
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, bbox_inches=bounds)
    return paths


def comparison_figure(
    series: Sequence[Series], title: str = "", x: Literal["steps", "calls"] = "steps"
) -> Figure:
    """The panels, one below another. Save it with a tight box: the legends reach outside it."""
    panels: dict[tuple[str, str], list[Series]] = {}
    for one in series:
        panels.setdefault((one.problem, one.result.main_metric), []).append(one)
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width, height * len(panels)))
    for row, ((problem, _), members) in enumerate(panels.items()):
        # Placed by hand: a layout engine is slow, and would squeeze a panel to fit its legend.
        axes = figure.add_axes((0, 1 - (row + 0.88) / len(panels), 1, 0.78 / len(panels)))
        draw_curves(axes, members, x=x)
        axes.set_title(problem, pad=8, parse_math=False)
    if title:
        figure.suptitle(textwrap.fill(title, 60), y=1, va="bottom", parse_math=False)
    return figure


def curve_of(series: Series, x: str, metric: str | None, output: str | None) -> Curve:
    result = series.result
    output, metric = output or result.main_output, metric or result.main_metric
    check_choice(f"{series.label}: output", output, result.curves)
    check_choice(f"{series.label}: metric", metric, result.curves[output])
    values = result.curve(metric, output)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, spread = values.mean(0), values.std(0)
        # A wide spread would pass zero and flood a log axis, so the band stops at the lowest seed.
        low, high = np.maximum(mean - spread, values.min(0)), mean + spread
        if not result.suits_log_axis(metric):  # a share's band must not pass 1
            high = np.minimum(high, values.max(0))
    mean, low, high = (np.where(np.abs(y) < _LARGEST, y, np.nan) for y in (mean, low, high))
    along = result.steps if x == "steps" else result.calls
    return Curve(series, np.where(along > 0, along, np.nan), mean, low, high, metric)


def _best(curves: list[Curve]) -> list[Curve]:
    """The best few, best first. Each method's best has priority, so that none goes unnamed."""
    ranked = sorted(curves, key=lambda curve: curve.rank)
    leaders: dict[str, Curve] = {}
    for curve in ranked:
        leaders.setdefault(curve.series.method, curve)
    chosen = list(leaders.values())[:MAX_NAMED]
    chosen += [curve for curve in ranked if curve not in chosen][: max(0, BEST_NAMED - len(chosen))]
    return [curve for curve in ranked if curve in chosen]


def _set_x_scale(axes: Axes, curves: list[Curve]) -> None:
    last = max([10, *(curve.x[-1] for curve in curves if curve.x[-1] > 0)])
    if curves and all(curve.series.evenly_recorded for curve in curves):
        axes.set_xlim(0, last * 1.02)
        return
    axes.set_xscale("log")
    axes.xaxis.set_minor_locator(NullLocator())  # minor ticks are most of the time to draw
    axes.set_xlim(0.85, last * 1.2)


def _set_y_scale(axes: Axes, curves: list[Curve], named: list[Curve]) -> bool:
    """Set the scale and the limits. Returns whether the axis is logarithmic."""
    # A blow-up must not flatten the curves that matter, if there are any.
    focus = [curve for curve in named if not curve.diverged] or named
    means = np.concatenate([[], *(curve.mean[curve.x > 0] for curve in curves)])
    hidden = (means < 0).any() or ((means == 0).any() and not (means > 0).any())
    if hidden or not all(curve.series.result.suits_log_axis(curve.metric) for curve in curves):
        axes.set_yscale("linear")
        sound = focus + [curve for curve in curves if not curve.diverged]
        values = np.concatenate([y for curve in sound for y in (curve.low, curve.high)])
        if len(values := values[np.isfinite(values)]) and (span := np.ptp(values)):
            axes.set_ylim(values.min() - 0.04 * span, values.max() + 0.04 * span)
        return False
    axes.set_yscale("log", nonpositive="clip")
    extremes = []
    for curve in curves:
        parts = (curve.mean, curve.low, curve.high) if curve in named else (curve.mean,)
        values = np.concatenate([y[curve.x > 0] for y in parts])
        values = values[values > 0]
        if values.size:
            ceiling = math.inf if curve in focus else values[0] * HEADROOM
            extremes += [values.min(), min(values.max(), ceiling)]
    bottom, top = np.maximum([min(extremes, default=1), max(extremes, default=1)], 1 / _LARGEST)
    margin = max((top / bottom) ** 0.04, 1.2)
    axes.set_ylim(bottom / margin, top * margin)
    if top / bottom > 30:
        axes.yaxis.set_minor_locator(NullLocator())
    return True


def _draw_mean(axes: Axes, curve: Curve, **style: Any) -> Line2D:
    x, y = curve.x, curve.mean
    drawn = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not curve.diverged:
        return axes.plot(x, y, marker="o" if len(drawn) == 1 else "", markersize=3, **style)[0]
    x, y = x[drawn], y[drawn]
    if axes.get_yscale() == "log" and len(y):
        top = axes.get_ylim()[1]
        inside = np.flatnonzero(y <= top)
        end = inside[-1] + 1 if len(inside) else 0
        if 0 < end < len(y):  # it leaves the view for good: put the cross where it does
            exit_x = np.exp(np.interp(top, y[end - 1 : end + 1], np.log(x[end - 1 : end + 1])))
            x, y = np.append(x[:end], exit_x), np.append(y[:end], top)
    elif not axes.get_autoscaley_on():  # on a linear axis, it ends where it first leaves the view
        inside = y.clip(*axes.get_ylim())
        end = min(np.flatnonzero(inside != y), default=len(y)) + 1
        x, y = x[:end], inside[:end]
    if not len(y):  # lost at its first step
        x, y = np.array([1.0]), np.clip(curve.mean[:1], *axes.get_ylim())
    (line,) = axes.plot(x, y, marker="x", markevery=[len(y) - 1], markeredgewidth=1.5, **style)
    # A cross on the edge is drawn whole, unless the line would spill out with it.
    bottom, top = axes.get_ylim()
    line.set_clip_on(not ((y >= bottom) & (y <= top)).all())
    return line


def _legend_text(curve: Curve, logarithmic: bool) -> str:
    state, note = status(curve.series.result), ""
    if state != "finished":
        note = f" ({state})"
    elif not np.isfinite(curve.mean + curve.x).any():
        note = " (nothing to draw)"
    elif logarithmic and curve.mean[-1] == 0:
        note = " (reaches 0)"
    return textwrap.fill(curve.series.label, 48, max_lines=3, placeholder=" …") + note


def add_legend(axes: Axes, entries: list[tuple[Line2D, str]]) -> None:
    # The words go in afterwards, since some versions drop a label that starts with "_".
    lines = [line for line, _ in entries]
    legend = axes.legend(lines, ["-"] * len(lines), loc="upper left", bbox_to_anchor=(1.01, 1))
    for text, (_, words) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=words, parse_math=False, usetex=False)
