"""The error against one setting, or a heat map over two. At each value it is the best that ran."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from saddlelab.core.errors import InputError, suggest
from saddlelab.engine.recording import Recording
from saddlelab.report.names import problem_title, y_label
from saddlelab.report.series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from saddlelab.report.look import Look
    from saddlelab.report.view import Canvas

_MOST_VALUES, _BINS = 24, 12  # with more values than that, they are gathered in bins
_MOST_DECADES = 6  # above the best; a blow-up must not flatten the rest


class Sample(NamedTuple):
    problem: str
    method: str
    settings: Mapping[str, Any]  # by config key
    value: float | None  # None or NaN if it diverged
    like: Recording  # a run of this method, for its metric and its looks


class _Scale(NamedTuple):
    """Of one setting."""

    places: np.ndarray  # where the values or the bins lie
    bins: np.ndarray  # each sample's
    log: bool
    ticks: list[str] | None  # of values that are no numbers
    gathered: bool = False


def draw_sensitivity(
    samples: Sequence[Sample], keys: Sequence[str], look: Look, on: Canvas
) -> list[Axes]:
    from saddlelab.report.figure import new_axes
    from saddlelab.report.legend import place_legend

    known = {key for own in samples for key in own.settings if "." in key}
    if not 0 < len(keys) < 3:
        raise InputError("key: give one setting, or two for a heat map")
    for key in keys:
        if key not in known:
            raise InputError(f"key: no run has {key!r}. {suggest(key, known)}")
    panels: dict[tuple[str, str], list[Sample]] = {}
    for one in samples:
        if all(one.settings.get(key) is not None for key in keys):
            panels.setdefault((one.problem, one.method * (len(keys) > 1)), []).append(one)
    if not panels:
        raise InputError(f"key: no run has both {keys[0]} and {keys[-1]}")
    all_axes, entries = new_axes(on, len(panels), look), dict[str, Any]()
    for axes, ((problem, method), own) in zip(all_axes, panels.items(), strict=True):
        title = problem_title(problem, [own[0].like])
        if method:
            title = f"{Series(method, own[0].like).title} on {title}"
            _heat_map(axes, own, keys)
        else:
            entries |= _lines(axes, own, keys[0], look)
        axes.set_title(title * (title != "custom"), parse_math=False)
        axes.set(**look.given("xscale", "yscale", "xlim", "ylim", "xlabel", "ylabel", "title"))
    if entries:
        place_legend(all_axes, list(entries.values()), None, look, ours=callable(on))
    return all_axes


def _scale(samples: Sequence[Sample], key: str) -> _Scale:
    given = [own.settings[key] for own in samples]
    if not all(type(value) in (int, float) for value in given):
        ticks = list(dict.fromkeys(map(str, given)))
        bins = np.array([ticks.index(str(value)) for value in given])
        return _Scale(np.arange(len(ticks)), bins, False, ticks)
    places, bins = np.unique(np.array(given, float), return_inverse=True)
    log = bool(places[0] > 0 and places[-1] >= 10 * places[0])
    if len(places) <= _MOST_VALUES:
        return _Scale(places, bins, log, None)
    marks = (np.geomspace if log else np.linspace)(places[0], places[-1], 2 * _BINS + 1)
    return _Scale(marks[1::2], np.digitize(given, marks[2:-1:2]), log, None, gathered=True)


def _best(samples: Sequence[Sample], *scales: _Scale) -> np.ndarray:
    """In each bin. It is NaN where nothing ran, and infinite where all diverged."""
    sign = -1 if samples[0].like.higher_is_better() else 1
    values = np.nan_to_num(sign * _values(samples), nan=math.inf, posinf=math.inf)
    best = np.full([len(scale.places) for scale in scales], np.nan)
    np.fmin.at(best, tuple(scale.bins for scale in scales), values)
    return sign * best


def _values(samples: Sequence[Sample]) -> np.ndarray:
    return np.array([own.value for own in samples], float)


def _view(samples: Sequence[Sample]) -> tuple[float, float] | None:
    """The ends of a logarithmic scale for their values; None if that does not suit."""
    values = _values(samples)
    values = values[np.isfinite(values)]
    if not (samples[0].like.suits_log_axis() and (values > 0).any() and (values >= 0).all()):
        return None
    least = values[values > 0].min()
    return least, min(max(values.max(), 1.1 * least), least * 10**_MOST_DECADES)


def _mark(axis: Any, scale: _Scale, key: str) -> None:
    axis.set_label_text(key, parse_math=False)
    if scale.ticks:
        axis.set_ticks(scale.places, scale.ticks, parse_math=False)


def _lines(axes: Axes, samples: Sequence[Sample], key: str, look: Look) -> dict[str, Any]:
    from saddlelab.report.legend import named_line
    from saddlelab.report.style import line_styles

    methods = {own.method: Series(own.method, own.like) for own in samples}
    whole, entries = _scale(samples, key), {}
    styles = line_styles([one.traits for one in methods.values()])
    for (method, one), style in zip(methods.items(), styles, strict=True):
        chosen = [own.method == method for own in samples]
        own = [sample for sample in samples if sample.method == method]
        best = _best(own, whole._replace(bins=whole.bins[chosen]))
        sound, style = np.isfinite(best), style | {"marker": "o", "markersize": 3}
        entries[method] = named_line(axes, whole.places[sound], best[sound], one, style, look)
        colour, lost = entries[method][0].get_color(), whole.places[np.isinf(best)]
        if whole.gathered:
            x = [sample.settings[key] for sample in own]
            axes.plot(x, _values(own), ".", color=colour, alpha=0.25, markersize=2)
        if len(lost):
            top: dict = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            (cross,) = axes.plot(lost, np.ones(len(lost)), "x", color=colour, **top)
            entries.setdefault("", (cross, "diverged"))
    axes.set_xscale("log" if whole.log else "linear")
    if view := _view(samples):
        axes.set(yscale="log", ylim=(view[0] / 1.3, view[1] * 1.3))
    _mark(axes.xaxis, whole, key)
    axes.set_ylabel(y_label(samples[0].like, samples[0].like.main_metric), parse_math=False)
    return dict(sorted(entries.items(), key=lambda pair: not pair[0]))


def _heat_map(axes: Axes, samples: Sequence[Sample], keys: Sequence[str]) -> None:
    from matplotlib.colors import LogNorm

    across, up = (_scale(samples, key) for key in keys)
    best, like, view = _best(samples, up, across), samples[0].like, _view(samples)
    sound, higher = np.ma.masked_invalid(best), like.higher_is_better()
    if view and sound.count():
        view = view[0], max(min(view[1], sound.max()), 1.1 * view[0])
        sound = np.ma.maximum(sound, view[0])
    look: dict = {"norm": view and LogNorm(*view), "cmap": "viridis" if higher else "viridis_r"}
    mesh = axes.pcolormesh(_edges(across), _edges(up), sound, **look)
    rows, columns = np.nonzero(np.isinf(best))
    axes.plot(across.places[columns], up.places[rows], "x", color="grey", markersize=4)
    if sound.count():
        row, column = np.unravel_index(sound.argmax() if higher else sound.argmin(), best.shape)
        axes.plot(across.places[column], up.places[row], "*", color="white", mec="black", ms=9)
    axes.set(xscale="log" if across.log else "linear", yscale="log" if up.log else "linear")
    axes.grid(False)
    _mark(axes.xaxis, across, keys[0])
    _mark(axes.yaxis, up, keys[1])
    bar = axes.figure.colorbar(mesh, ax=axes)
    bar.set_label(y_label(like, like.main_metric), parse_math=False)


def _edges(scale: _Scale) -> np.ndarray:
    places = np.log(scale.places) if scale.log else scale.places
    halves = np.diff(places) / 2 if len(places) > 1 else np.array([abs(places[0]) / 2 or 0.5])
    edges = np.array(
        [places[0] - halves[0], *(places[:-1] + halves[: len(places) - 1]), places[-1] + halves[-1]]
    )
    return np.exp(edges) if scale.log else edges
