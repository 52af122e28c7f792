"""One panel of curves, each the seeds' mean or median with a band, on the axes that suit them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from saddlelab.engine.recording import is_loop
from saddlelab.report.look import Look
from saddlelab.report.reach import centre_of, quantile
from saddlelab.report.series import Series
from saddlelab.report.style import GREY

HEADROOM = 1e2  # how far above its start the view follows a diverged or unnamed run
_LARGEST = 1e150  # matplotlib's log ticks overflow as a range nears that of a float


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


def curve_of(
    series: Series, look: Look, metric: str | None = None, output: str | None = None
) -> Curve:
    result = series.result
    output, metric = output or result.main_output, metric or result.main_metric
    values = result.curve(metric, output).astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, spread = values.mean(0), values.std(0)
        # A wide spread would pass zero and flood a log axis, so the band stops at the lowest seed.
        low, high = np.maximum(mean - spread, values.min(0)), mean + spread
        if not result.suits_log_axis(metric):  # a share's band must not pass 1
            high = np.minimum(high, values.max(0))
        mean = centre_of(result, values, look.centre, metric)
        if look.quantiles or look.centre == "median":
            shares = sorted(look.quantiles or (0.25, 0.75))
            low, high = (quantile(result, values, share, metric) for share in shares)
    mean, low, high = (np.where(np.abs(y) < _LARGEST, y, np.nan) for y in (mean, low, high))
    along = result.steps if look.x == "steps" or is_loop(result) else result.calls
    along = result.seconds if look.x == "seconds" else along
    shown = (along > 0) | is_loop(result)  # whose step 0 may be a whole epoch
    return Curve(series, np.where(shown, along, np.nan), mean, low, high, metric)


def draw_panel(
    axes: Axes, curves: list[Curve], styles: Mapping[Curve, dict[str, Any]], view: Mapping[str, Any]
) -> dict[Curve, Line2D]:
    """A curve that has no style is drawn in grey. `view` overrules the scales and the limits."""
    _set_x_scale(axes, curves, view.get("xscale"))
    _set_y_scale(axes, curves, list(styles), view.get("yscale"))
    axes.set(**{key: value for key, value in view.items() if not key.endswith("scale")})
    crowded, lines = len(styles) < len(curves), {}
    best = min(styles, key=lambda curve: curve.rank)
    for index, (curve, style) in enumerate(styles.items()):
        lines[curve] = _draw_mean(axes, curve, zorder=3 - index / 100, **style)
        # In a crowd the best curves lie close together, and their bands would hide them.
        if len(curve.series.result.seeds) > 1 and (curve is best or not crowded):
            axes.fill_between(
                curve.x, curve.low, curve.high, color=style["color"], alpha=0.15, lw=0
            )
    for curve in curves:
        if curve not in styles:
            lines[curve] = _draw_mean(axes, curve, color=GREY, linewidth=0.6, zorder=0.9)
    return lines


def _set_x_scale(axes: Axes, curves: list[Curve], wanted: str | None) -> None:
    drawn = np.concatenate([curve.x[curve.x > 0] for curve in curves])
    counts = (drawn % 1 == 0).all()  # else they are seconds
    first, last = (1, drawn.max(initial=10)) if counts else (drawn.min(), drawn.max())
    even = all(curve.series.evenly_recorded for curve in curves)
    if wanted == "linear" or (even and not wanted):
        axes.set_xlim(0, last * 1.02)
        return
    axes.set_xscale("log")
    axes.xaxis.set_minor_locator(NullLocator())  # minor ticks are most of the time to draw
    axes.set_xlim(0.85 * first, last * 1.2)


def _set_y_scale(axes: Axes, curves: list[Curve], named: list[Curve], wanted: str | None) -> None:
    # A blow-up must not flatten the curves that matter, if there are any.
    focus = [curve for curve in named if not curve.diverged] or named
    means = np.concatenate([[], *(curve.mean[curve.x >= 0] for curve in curves)])
    hidden = (means < 0).any() or ((means == 0).any() and not (means > 0).any())
    suits = not hidden and all(curve.series.result.suits_log_axis(curve.metric) for curve in curves)
    if wanted == "linear" or not (suits or wanted):
        axes.set_yscale("linear")
        sound = focus + [curve for curve in curves if not curve.diverged]
        values = np.concatenate([y for curve in sound for y in (curve.low, curve.high)])
        if len(values := values[np.isfinite(values)]) and (span := np.ptp(values)):
            axes.set_ylim(values.min() - 0.04 * span, values.max() + 0.04 * span)
        return
    axes.set_yscale("log", nonpositive="clip")
    extremes = []
    for curve in curves:
        parts = (curve.mean, curve.low, curve.high) if curve in named else (curve.mean,)
        values = np.concatenate([y[curve.x >= 0] for y in parts])
        # One lucky seed must not stretch the view either.
        positive = curve.mean[curve.mean > 0]
        values = values[values > 0].clip(positive.min() / 5 if positive.size else 0)
        if values.size:
            ceiling = math.inf if curve in focus else values[0] * HEADROOM
            extremes += [values.min(), min(values.max(), ceiling)]
    bottom, top = np.maximum([min(extremes, default=1), max(extremes, default=1)], 1 / _LARGEST)
    margin = max((top / bottom) ** 0.04, 1.2)
    axes.set_ylim(bottom / margin, top * margin)
    if top / bottom > 30:
        axes.yaxis.set_minor_locator(NullLocator())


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
        x, y = np.array([axes.get_xlim()[0] / 0.85]), np.clip(curve.mean[:1], *axes.get_ylim())
    (line,) = axes.plot(x, y, marker="x", markevery=[len(y) - 1], markeredgewidth=1.5, **style)
    # A cross on the edge is drawn whole, unless the line would spill out with it.
    bottom, top = axes.get_ylim()
    line.set_clip_on(not ((y >= bottom) & (y <= top)).all())
    return line
