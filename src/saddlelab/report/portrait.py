"""The phase portrait: runs' paths in two coordinates, over the flow of the field."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.core.registry import find_class
from saddlelab.engine.recording import Recording
from saddlelab.report.figure import save_figure
from saddlelab.report.legend import BESIDE, add_legend
from saddlelab.report.names import method_title
from saddlelab.report.overview import status
from saddlelab.report.series import Series
from saddlelab.report.style import GREY, RC_PARAMS, line_styles

_GRID = 30
_MOST_SEEDS = 10
_FOLLOWED = 5  # how many times its start's size the view follows a run that diverges
_LONGEST_STROKE = 0.15  # of the view; points further apart are not known to be joined by a line


def portrait(
    problem: Problem | str, results: Recording | Mapping[str, Recording], axes: Axes | None = None
) -> Axes:
    """Draws the main output's paths, of one result or of several by name, over the flow of −V.

    The runs need `path=True`. The first seed is drawn bold, from a ring to a dot. A job on a
    problem of two coordinates draws this itself under `run.path=true`, for up to 10 seeds. So does
    a grid of up to 10 jobs.
    """
    game = find_class("problem", problem)() if isinstance(problem, str) else problem
    named = {Series.alone(results).label: results} if isinstance(results, Recording) else results
    if len(game.start) != 2:
        raise InputError(f"portrait: needs 2 coordinates, and {game.name} has {len(game.start)}")
    if not named or any(result.main_output not in result.paths for result in named.values()):
        raise InputError("portrait: needs runs that kept their paths; give them path=True")
    paths = [result.paths[result.main_output][:_MOST_SEEDS] for result in named.values()]
    if any(path.shape[-1] != 2 for path in paths):
        raise InputError(f"portrait: these results are not from {game.name}")
    with rc_context(RC_PARAMS):
        axes = axes or Figure(figsize=(6.2, 4.2), layout="compressed").add_subplot()
        low, high = _view(paths, game)
        _draw_field(axes, game, low, high)
        styles, entries = line_styles([Series.alone(r).traits for r in named.values()]), []
        for (name, result), path, style in zip(named.items(), paths, styles, strict=True):
            note = "" if result.status == "finished" else f" ({status(result)})"
            words = textwrap.fill(method_title(name, [result]) + note, 32)
            entries.append((_draw_paths(axes, path, high - low, style), words))
        if game.facts.solution is not None:
            (star,) = axes.plot(*game.facts.solution.tolist(), "k*", markersize=9, zorder=5)
            entries.append((star, "solution"))
        names = ("first player", "second player") if len(game.domain.players) == 2 else ("x₁", "x₂")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])
        axes.set_box_aspect(1)
        axes.grid(False)
        axes.set_title(game.title or game.name, parse_math=False)
        add_legend(axes, entries, **BESIDE)
    return axes


def save_portrait(problem: Problem, results: Mapping[str, Recording], stem: Path) -> list[Path]:
    return save_figure(lambda: portrait(problem, results), stem)


def _view(paths: Sequence[np.ndarray], problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Its two corners. A blow-up must not shrink the rest to a dot."""
    shown = [] if problem.facts.solution is None else [problem.facts.solution.numpy()[None]]
    for path in (seed for seeds in paths for seed in seeds):
        limit = np.inf if np.isfinite(path).all() else _FOLLOWED * max(1, *np.abs(path[0]))
        shown.append(path[(np.abs(path) < limit).all(1)])
    points = np.concatenate([problem.start.cpu().numpy()[None], *shown]).astype(np.float64)
    middle, span = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0)
    # One scale for both, so that a circle is round, unless their sizes are far apart.
    span = span if 0 < 5 * span.min() < span.max() else np.full(2, span.max())
    half = 0.58 * np.maximum(span, 1e-3 * np.abs(middle)) if span.any() else np.ones(2)
    return middle - half, middle + half


@torch.no_grad()
def _draw_field(axes: Axes, problem: Problem, low: np.ndarray, high: np.ndarray) -> None:
    across, up = np.linspace(low, high, _GRID).T
    grid = torch.from_numpy(np.stack(np.meshgrid(across, up), -1)).to(problem.start)
    problem = problem.to(grid.device, grid.dtype)
    # One point at a time: a set of the user's need not take more.
    feasible = torch.cat([*map(problem.domain.project, grid.view(-1, 1, 1, 2))]).view_as(grid)
    flow = -_field_where_defined(problem, feasible).cpu().double().numpy()
    flow[~feasible.isclose(grid).all(-1).cpu().numpy()] = np.nan
    flow = np.ma.masked_invalid(flow)
    axes.streamplot(
        across, up, flow[..., 0], flow[..., 1], color=GREY, linewidth=0.6, arrowsize=0.7, zorder=1
    )


def _field_where_defined(problem: Problem, points: torch.Tensor) -> torch.Tensor:
    """A user's loss may refuse a point that no run came near."""
    try:
        return problem.operator.field(points)
    except Exception:
        if points.ndim == 1:
            return torch.full_like(points, torch.nan)
        return torch.stack([_field_where_defined(problem, row) for row in points])


def _draw_paths(axes: Axes, paths: np.ndarray, span: np.ndarray, style: dict[str, Any]) -> Line2D:
    colour = style["color"]
    strokes = np.abs(np.diff(paths[0], axis=0) / span).max(1)
    if len(strokes := strokes[np.isfinite(strokes)]) > 20 and np.median(strokes) > _LONGEST_STROKE:
        style = style | {"linestyle": "none", "marker": ".", "markersize": 2}
    for path in paths[1:]:
        axes.plot(*path.T, linewidth=0.5, alpha=0.25, zorder=2, **style)
    (line,) = axes.plot(*paths[0].T, linewidth=1.3, zorder=3, **style)
    axes.plot(*paths[0, 0], "o", color=colour, markerfacecolor="white", markersize=5, zorder=4)
    axes.plot(*paths[0, -1], "o", color=colour, markersize=5, zorder=4)
    return line
