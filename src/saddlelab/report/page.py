"""The report as one HTML page that holds its own data, scripts and styles."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from saddlelab.engine.recording import Recording, is_loop
from saddlelab.report.curves import HEADROOM, curve_of
from saddlelab.report.look import Look
from saddlelab.report.names import X_LABELS, iterate_title, y_label
from saddlelab.report.overview import HEADERS, row, status
from saddlelab.report.series import Series
from saddlelab.report.style import line_styles
from saddlelab.report.tables import numeric_columns, shown
from saddlelab.results.atomic import atomic_path


def save_page(
    path: Path,
    series: Sequence[Series],
    *,
    title: str,
    notes: Sequence[str],
    x: str,
    top: Mapping[str, Any] | None = None,
) -> Path:
    """`top` heads a leaderboard's page."""
    rows = [row(one) for one in series]
    problems: dict[str, list[Series]] = {}
    for one in series:
        problems.setdefault(one.problem, []).append(one)
    assets = files("saddlelab.report")
    loader = PackageLoader("saddlelab.report", "")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    template = environment.get_template("page.html")
    text = template.render(
        title=title,
        notes=notes,
        top=top,
        x=x,
        x_labels=X_LABELS,
        headers=HEADERS,
        numeric=numeric_columns(HEADERS, rows),
        rows=[
            ([shown(cell) for cell in cells], one.result.notes.get("theory"))
            for cells, one in zip(rows, series, strict=True)
        ],
        problems=list(problems),
        data={
            "panels": [_panel(members) for members in problems.values()],
            "headroom": HEADROOM,
        },
        plotly=get_plotlyjs(),
        script=(assets / "page.js").read_text("utf-8"),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path


def _panel(series: list[Series]) -> dict[str, Any]:
    styles = line_styles([one.traits for one in series])
    runs = [_run(one, style) for one, style in zip(series, styles, strict=True)]
    # The main ones come first, so that the page opens on what the table shows.
    names = [one.result.main_metric for one in series]
    names += [name for run in runs for name in run["curves"]]
    metrics = [_metric(name, series[0].result) for name in dict.fromkeys(names)]
    return {"runs": runs, "metrics": metrics, "even": all(one.evenly_recorded for one in series)}


def _metric(name: str, result: Recording) -> tuple[str, str, bool]:
    """A curve's name, its axis's label, and whether that axis may be logarithmic."""
    metric = name if name in result.scales else name.partition("/")[2] or name
    return name, _plain(y_label(result, name)), result.suits_log_axis(metric)


def _run(series: Series, style: dict[str, Any]) -> dict[str, Any]:
    result, curves = series.result, {}
    drawn = (result.steps > 0) | is_loop(result)
    for output, metrics in result.curves.items():
        for metric in metrics:
            curve = curve_of(series, Look(), metric, output)
            parts = ("mean", "low", "high") if len(result.seeds) > 1 else ("mean",)
            name = metric if output == result.main_output else f"{output}/{metric}"
            curves[name] = {part: _numbers(getattr(curve, part)[drawn]) for part in parts}
    state, dashes = status(result), style["linestyle"]
    label = series.title if state == "finished" else f"{series.title} ({state})"
    return {
        "name": "<br>".join(map(_plain, textwrap.wrap(label, 48))),
        "iterate": _plain(iterate_title(result.main_output)),
        "colour": style["color"],
        "dash": "solid" if dashes == "-" else ",".join(f"{2 * part}px" for part in dashes[1]),
        "diverged": state.startswith("diverged"),
        "steps": result.steps[drawn].tolist(),
        "calls": result.calls[drawn].tolist(),
        "seconds": _numbers(np.where(result.seconds > 0, result.seconds, np.nan)[drawn]),
        "curves": curves,
    }


def _plain(text: str) -> str:
    """Plotly reads some HTML tags, and %{…}, in its labels."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def _numbers(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.4g}") if math.isfinite(value) else None for value in values.tolist()]
