"""Which curves a figure names, and in what words and styles. All its panels share them."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from saddlelab.report.curves import Curve
from saddlelab.report.look import Look
from saddlelab.report.names import iterate_title, problem_title
from saddlelab.report.overview import status
from saddlelab.report.series import Series
from saddlelab.report.style import line_styles

_MOST_NAMED = 10  # in a panel with more curves than this, only the best are named
_BEST_NAMED = 6
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}


class Maths(str):
    """A label given for one figure, in which $…$ is maths. Any other text stays as it is."""


class Entry(NamedTuple):
    text: str
    style: dict[str, Any]
    curves: list[Curve]  # at most one from each panel


def legend_of(panels: Sequence[list[Curve]], look: Look) -> list[Entry]:
    """An entry says which iterate it shows, for the panels where the curves differ in that."""
    keys: dict[Curve, tuple] = {}
    for panel in panels:
        seen: Counter[tuple] = Counter()
        for curve in panel:
            name = curve.series.short_label, curve.series.method
            keys[curve] = name, seen[name]
            seen[name] += 1
    share = max(2, _MOST_NAMED // len(panels))
    named = dict.fromkeys(keys[curve] for panel in panels for curve in _named(panel, share))
    groups = [[curve for curve in keys if keys[curve] == key] for key in named]
    styles = line_styles([own[0].series.traits for own in groups])
    mixed = {curve for panel in panels if not shared_iterate(panel) for curve in panel}
    entries = []
    for group, style in zip(groups, styles, strict=True):
        series = group[0].series
        notes = _iterate_notes([curve for curve in group if curve in mixed]) + _trouble_notes(group)
        text = _text(series, notes, look)
        entries.append(Entry(text, _styled(series, style, look), group))
    return entries


def _styled(series: Series, style: dict[str, Any], look: Look) -> dict[str, Any]:
    colours = [look.colors[name] for name in series.names if name in look.colors]
    return style | {"color": colours[0]} if colours else style


def named_line(
    axes: Axes, x: Any, y: Any, series: Series, style: dict[str, Any], look: Look
) -> tuple[Line2D, str]:
    """Draws it, and gives its entry in a legend."""
    text = _text(series, [], look)
    return axes.plot(x, y, label=text, **_styled(series, style, look))[0], text


def shared_iterate(curves: Sequence[Curve]) -> str | None:
    """The one that they all show, if there is one."""
    outputs = {curve.series.result.main_output for curve in curves}
    return iterate_title(*outputs) if len(outputs) == 1 else None


def _named(curves: list[Curve], share: int) -> list[Curve]:
    """Of a crowd, the best few. Each method's best has priority, so that none goes unnamed."""
    if len(curves) <= _MOST_NAMED:
        return curves
    ranked = sorted(curves, key=lambda curve: curve.rank)
    chosen = _leaders(ranked)
    chosen += [c for c in ranked if c not in chosen][: max(0, _BEST_NAMED - len(chosen))]
    # Methods with no colour of their own are the new ones, that the figure is for.
    new = _leaders([curve for curve in ranked if not curve.series.traits.colour])
    return [curve for curve in ranked if curve in chosen][:share] + new


def _leaders(ranked: list[Curve]) -> list[Curve]:
    leaders: dict[str, Curve] = {}
    for curve in ranked:
        leaders.setdefault(curve.series.method, curve)
    return list(leaders.values())[:_MOST_NAMED]


def _text(series: Series, notes: list[str], look: Look) -> str:
    after = f" ({'; '.join(notes)})" * bool(notes)
    for name in series.names:
        if name in look.labels and (series.short_label.startswith(name) or name == series.label):
            rest = series.short_label[len(name) :] + after
            return Maths(look.labels[name] + rest.replace("$", r"\$"))
    return textwrap.fill(series.title, 48, max_lines=3, placeholder=" …") + after


def _iterate_notes(group: list[Curve]) -> list[str]:
    if not group:
        return []
    titles = [iterate_title(curve.series.result.main_output) for curve in group]
    usual = Counter(titles).most_common(1)[0][0]
    return [usual, *_with_places(group, ["" if title == usual else title for title in titles])]


def _trouble_notes(group: list[Curve]) -> list[str]:
    def trouble(curve: Curve) -> str:
        if (state := status(curve.series.result)) != "finished":
            return state
        if not np.isfinite(curve.mean + curve.x).any():
            return "nothing to draw"
        fell = curve.mean[-1] == 0 and curve.mean.min() == 0 < curve.mean.max()
        return "reaches 0" * bool(fell and curve.series.result.suits_log_axis())

    return _with_places(group, [trouble(curve) for curve in group])


def _with_places(group: list[Curve], notes: list[str]) -> list[str]:
    """A note that holds in some panels only names them."""
    places: dict[str, list[str]] = {}
    for curve, note in zip(group, notes, strict=True):
        title = problem_title(curve.series.problem, [curve.series.result])
        places.setdefault(note, []).append(title)
    return [
        note if len(places) == 1 else f"{note} on {', '.join(where)}"
        for note, where in places.items()
        if note
    ]


def place_legend(
    all_axes: Sequence[Axes],
    entries: list[tuple[Line2D, str]],
    title: str | None,
    look: Look,
    *,
    ours: bool,
) -> None:
    """In a figure of `ours` it is outside the panels. Unless its size was given, that grows."""
    figure, where = all_axes[0].get_figure(root=True), look.legend
    assert figure is not None
    if where in (None, True):
        where = "best" if not ours else "below" if look.size or all_axes[1:] else "beside"
    (width, height), below = figure.get_size_inches(), 0.0
    if where == "below":
        below = _put_below(figure if ours else all_axes[-1], all_axes, entries, title)
    elif where == "beside":
        legend = add_legend(all_axes[-1], entries, title=title, **BESIDE)
        width += legend.get_window_extent().width / figure.dpi
    elif where not in (False, "none"):
        add_legend(all_axes[-1], entries, title=title, loc=where)
    if ours and not look.size:
        figure.set_size_inches(width, height + below)
    if ours and below:
        share = min(0.6, below / figure.get_figheight())
        figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))


def _put_below(
    above: Axes | Figure,
    all_axes: Sequence[Axes],
    entries: list[tuple[Line2D, str]],
    title: str | None,
) -> float:
    """In as many columns as fit. Returns its height in inches."""
    options: dict[str, Any] = {"handlelength": 2.2, "columnspacing": 1, "labelspacing": 0.25}
    options["borderpad"] = 0
    holder, room = all_axes[-1], 0.97 * above.get_window_extent().width
    figure: Any = holder.get_figure(root=True)
    if above is holder:
        options |= {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25)}
    else:
        options |= {"loc": "lower center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0.1}
        options["bbox_transform"] = figure.transFigure
    for columns in range(min(len(entries), 6), 0, -1):
        legend = add_legend(
            figure if all_axes[1:] and above is figure else holder,
            entries,
            title=title,
            ncols=columns,
            **options,
        )
        if legend.get_window_extent().width < room or columns == 1:
            break
        legend.remove()
    for width in range(48, 10, -4):  # a long name must not be cut off
        for text in legend.get_texts() if legend.get_window_extent().width > room else ():
            if not text.get_parse_math():
                text.set_text(textwrap.fill(text.get_text(), width))
    legend.set_in_layout(above is holder)
    return legend.get_window_extent().height / figure.dpi


def add_legend(holder: Axes | Figure, entries: list[tuple[Line2D, str]], **options: Any) -> Legend:
    # The words go in afterwards, since some versions drop a label that starts with "_".
    lines = [line for line, _ in entries]
    legend = holder.legend(lines, ["-"] * len(lines), alignment="left", **options)
    for text, (_, words) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=words, parse_math=isinstance(words, Maths))
    legend.get_title().set_parse_math(False)
    return legend
