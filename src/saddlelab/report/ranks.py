"""A leaderboard's rank plot."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from saddlelab.core.errors import InputError
from saddlelab.engine.recording import Recording
from saddlelab.report.figure import BESIDE
from saddlelab.report.legend import add_legend
from saddlelab.report.look import Look
from saddlelab.report.names import method_title, problem_title
from saddlelab.report.style import FIRST_COLOURS, OTHER_COLOURS
from saddlelab.report.view import Canvas

ByMethod = dict[str, dict[str, dict[str, Any]]]  # each method's rows, by problem


def draw_ranks(
    panels: Mapping[str, ByMethod],
    problems: Sequence[str],
    results: Sequence[Recording],
    on: Canvas,
    size: Any,
    labels: Mapping[str, str],
    settings: Mapping[str, Any],
) -> list[Axes]:
    entered = [
        {method: rows for method, rows in own.items() if any(r["trials"] for r in rows.values())}
        for own in panels.values()
    ]
    look = Look(labels=labels, size=size)
    look.check_names(entered[0])
    if callable(on):
        height = 1 + len(entered[0]) * min(0.5, 0.22 + 0.03 * len(problems))
        figure = on(figsize=size or (2 + 4.4 * len(panels), height), layout="constrained")
        on = list(figure.subplots(1, len(panels), squeeze=False)[0])
    if len(on) < len(panels):
        raise InputError(
            'ax: give two Axes, or plot one standing, as in .standing("last").plot(ax)'
        )
    entries: dict[str, Any] = {}
    for axes, title, methods in zip(on, panels, entered, strict=False):
        entries |= _draw_panel(axes, methods, problems, look, results)
        usual = {"title": title, "xlabel": "rank (1 is best), with its 95% interval"}
        axes.set(**{**usual, **settings})
    add_legend(axes, [(key, name) for name, key in entries.items()], **BESIDE, handlelength=1)
    return list(on[: len(panels)])


def _draw_panel(
    axes: Axes, methods: ByMethod, problems: Sequence[str], look: Look, results: Sequence[Recording]
) -> dict[str, Any]:
    """Returns the legend's entries."""
    colours = cycle([*FIRST_COLOURS, *OTHER_COLOURS])
    shifts, last = np.linspace(-0.4, 0.4, len(problems) + 2)[1:-1], len(methods)
    entries, diverged = {}, False
    for problem, shift, colour, marker in zip(problems, shifts, colours, cycle("osD^vP<>")):
        title = problem_title(problem, results)
        (entries[title],) = axes.plot([], [], marker, color=colour, markersize=4)
        for place, rows in enumerate(methods.values()):
            row, y = rows.get(problem), place + shift
            if not (row and row["trials"]):
                continue
            if row["rank"] is None or row["diverged_seeds"]:
                diverged = True
                axes.plot(row["rank"] or last, y, "x", color=colour)
            else:
                axes.plot([row["rank_low"], row["rank_high"]], [y, y], color=colour, linewidth=1)
                axes.plot(row["rank"], y, marker, color=colour, markersize=4)
    if diverged:
        (entries["diverged"],) = axes.plot([], [], "x", color="grey")
    for place in range(0, last, 2):
        axes.axhspan(place - 0.5, place + 0.5, color="#f4f4f4", zorder=0, linewidth=0)
    names = [look.labels.get(m, method_title(m, results).replace("$", r"\$")) for m in methods]
    axes.set_yticks(range(last), names)
    axes.grid(False, axis="y")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlim=(0.5, last + 0.5), ylim=(last - 0.5, -0.5))
    return entries
