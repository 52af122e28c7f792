"""The comparison figure: a panel for each problem and metric, side by side, with one legend."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from saddlelab.core.errors import InputError
from saddlelab.report.curves import Curve, curve_of, draw_panel
from saddlelab.report.legend import legend_of, place_legend, shared_iterate
from saddlelab.report.look import Look
from saddlelab.report.names import X_LABELS, problem_title, y_label
from saddlelab.report.reach import warn_of_shared_time
from saddlelab.report.series import Series
from saddlelab.report.style import RC_PARAMS
from saddlelab.results.atomic import atomic_path

_ALONE, _SIDE_BY_SIDE = (5.0, 3.5), (3.3, 2.9)  # a panel's inches
_MOST_COLUMNS = 4


def draw_comparison(
    series: Sequence[Series], look: Look, on: Callable[..., Figure] | Sequence[Axes] = Figure
) -> list[Axes]:
    """Each result's main curve. `on` is the Axes to fill, or makes a new figure."""
    if not series:
        raise InputError("there are no results to draw")
    look.check_names({name for one in series for name in one.names})
    grouped: dict[tuple[str, str], list[Curve]] = {}
    for one in series:
        grouped.setdefault((one.problem, one.result.main_metric), []).append(curve_of(one, look))
    panels = list(grouped.values())
    if look.x == "seconds":
        warn_of_shared_time(series)
    all_axes = new_axes(on, len(panels), look)
    entries, iterate = legend_of(panels, look), shared_iterate([c for p in panels for c in p])
    lines: dict[Curve, Line2D] = {}
    for axes, curves in zip(all_axes, panels, strict=True):
        styles = {c: entry.style for entry in entries for c in entry.curves if c in curves}
        lines |= draw_panel(axes, curves, styles, look.given("xscale", "yscale", "xlim", "ylim"))
        _name_axes(axes, curves[0], look, None if iterate else shared_iterate(curves), len(panels))

    legend = []
    for entry in entries:
        drawn = [lines.pop(curve) for curve in entry.curves]
        for line in drawn:
            line.set_label(entry.text)
        legend.append((min(drawn, key=lambda line: line.get_marker() == "x"), entry.text))
    for diverged, words in ((False, "more"), (True, "more, diverged")):
        if grey := [line for curve, line in lines.items() if curve.diverged == diverged]:
            legend.append((grey[0], f"{len(grey)} {words}"))
    place_legend(all_axes, legend, iterate, look, ours=callable(on))
    return all_axes


def new_axes(make: Callable[..., Figure] | Sequence[Axes], count: int, look: Look) -> list[Axes]:
    """Or those that were given."""
    if not callable(make):
        if len(make) != count:
            raise InputError(f"ax: these results need {count} Axes, one for each problem")
        return list(make)
    rows = math.ceil(count / (look.columns or _MOST_COLUMNS))
    columns = min(count, int(look.columns or math.ceil(count / rows)))
    width, height = _ALONE if count == 1 else _SIDE_BY_SIDE
    figure = make(figsize=look.size or (width * columns, height * rows), layout="constrained")
    if look.title and count > 1:
        figure.suptitle(look.title)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _name_axes(axes: Axes, curve: Curve, look: Look, iterate: str | None, panels: int) -> None:
    name = curve.series.problem
    title = "" if (name, panels) == ("custom", 1) else problem_title(name, [curve.series.result])
    title += f" ({iterate})" if iterate else ""
    texts = (
        (axes.set_title, look.title if panels == 1 else None, title),
        (axes.set_xlabel, look.xlabel, X_LABELS[look.x]),
        (
            axes.set_ylabel,
            look.ylabel,
            "median " * (look.centre == "median") + y_label(curve.series.result, curve.metric),
        ),
    )
    for setter, given, usual in texts:
        setter(usual if given is None else given, parse_math=given is not None)


def save_comparison(series: Sequence[Series], stem: Path, look: Look | None = None) -> list[Path]:
    return save_figure(lambda: draw_comparison(series, look or Look())[0], stem)


@rc_context(RC_PARAMS)
def save_figure(
    draw: Callable[[], Axes], stem: Path, suffixes: Sequence[str] = (".png", ".pdf")
) -> list[Path]:
    """The whole figure that holds what `draw` gives, drawn and saved in our style."""
    figure = draw().get_figure(root=True)
    assert figure is not None
    # Not `with_suffix`, which would cut a name such as "gamma=0.5".
    paths = [Path(f"{stem}{suffix}") for suffix in suffixes]
    for path in paths:
        with atomic_path(path) as temporary:
            figure.savefig(temporary)
        figure.set_layout_engine("none")  # laid out once for all files
    return paths
