"""A leaderboard's rank plot."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from saddlelab.core.errors import InputError
from saddlelab.engine.recording import Recording
from saddlelab.report.board import TITLES, Board
from saddlelab.report.legend import place_legend
from saddlelab.report.look import Look
from saddlelab.report.names import method_title, problem_title
from saddlelab.report.style import FIRST_COLOURS, OTHER_COLOURS
from saddlelab.report.view import Canvas


def draw_ranks(
    panels: Sequence[tuple[Board, list[str]]],
    results: Sequence[Recording],
    on: Canvas,
    size: Any,
    labels: Mapping[str, str],
    settings: Mapping[str, Any],
) -> list[Axes]:
    """A panel for each standing, with the methods to show. Two Axes take the tuned ones."""
    look, (first, methods), ours = (
        Look(labels=labels, size=size, legend="below"),
        panels[0],
        callable(on),
    )
    look.check_names(first.methods)
    if callable(on):
        height = 1 + len(methods) * min(0.5, 0.14 + 0.035 * len(first.problems))
        figure = on(figsize=size or (max(5, 3.6 * len(panels)), height), layout="constrained")
        on = list(figure.subplots(1, len(panels), squeeze=False)[0])
    if len(on) < min(2, len(panels)):
        raise InputError(
            'ax: give an Axes for each standing, or plot one, as in .standing("last").plot(ax)'
        )
    entries: dict[str, Any] = {}
    for axes, (board, methods) in zip(on, panels, strict=False):
        entries |= _draw_panel(axes, board, methods, look, results)
        usual = {"title": TITLES.get(board.standing, ""), "xlabel": "rank, with its 95% interval"}
        axes.set(**{**usual, **settings})
    drawn = list(on[: len(panels)])
    place_legend(drawn, [(key, name) for name, key in entries.items()], None, look, ours=ours)
    return drawn


def _draw_panel(
    axes: Axes, board: Board, methods: Sequence[str], look: Look, results: Sequence[Recording]
) -> dict[str, Any]:
    """Returns the legend's entries."""
    problems = board.problems
    worst = max(sum(p in board.rows_of(m) for m in board.methods) for p in problems)
    colours = cycle([*FIRST_COLOURS, *OTHER_COLOURS])
    shifts, last = np.linspace(-0.4, 0.4, len(problems) + 2)[1:-1], len(methods)
    entries, diverged = {}, False
    for problem, shift, colour, marker in zip(problems, shifts, colours, cycle("osD^vP<>")):
        title = problem_title(problem, results)
        (entries[title],) = axes.plot([], [], marker, color=colour, markersize=4)
        for place, method in enumerate(methods):
            row, y = board.rows_of(method).get(problem), place + shift
            if not row:
                continue
            if row["rank"] is None or row["diverged_seeds"]:
                diverged = True
                axes.plot(row["rank"] or worst, y, "x", color=colour)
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
    axes.set(xlim=(0.5, worst + 0.5), ylim=(last - 0.5, -0.5))
    return entries
