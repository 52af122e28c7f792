"""A leaderboard's standings: its tables, its rank plot and its page."""

from __future__ import annotations

import base64
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.names import method_title, problem_title
from saddlelab.report.result import Result
from saddlelab.report.tables import Rows, save_tables
from saddlelab.report.view import one_axes
from saddlelab.results.atomic import write_json
from saddlelab.results.files import read_versioned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from saddlelab.report.view import Canvas

Row = dict[str, Any]

STANDINGS = "leaderboard.json"
GUEST = ", field × "  # in the name of a row that is placed, but takes no place
COLUMNS = (
    *("problem", "method", "metric", "rank", "rank_low", "rank_high"),
    *("error", "error_low", "error_high", "ratio_to_best"),
    *("difference", "difference_low", "difference_high", "ratio_to_floor"),
    *("diverged_seeds", "diverged_trials", "trials", "calls", "on_edge", "winner", "note"),
    "better",
)


def run_name(method: str, problem: str) -> str:
    return f"{method} on {problem}"


class Leaderboard(Sweep):
    """`rows` has one for each method on each problem, and `results` the winners' runs."""

    results: Comparison

    def __init__(
        self, rows: list[Row], results: Mapping[str, Result], warnings: Sequence[str] = ()
    ) -> None:
        self._warnings = warnings
        self.rows: list[Row] = [dict.fromkeys(COLUMNS) | row for row in rows]
        panels = {
            run_name(row["method"], row["problem"]): row["problem"]
            for row in rows
            if GUEST not in row["method"]
        }
        self.results = Comparison({n: results[n] for n in panels if n in results}, panels)
        self._problems = list(dict.fromkeys(row["problem"] for row in rows))

    @classmethod
    def read(cls, folder: Path, results: Mapping[str, Result]) -> Self:
        return cls(read_versioned(folder / STANDINGS)["rows"], results)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows, columns=COLUMNS)

    def _by_method(self) -> dict[str, dict[str, Row]]:
        """Each method's rows by problem, in order of mean rank."""
        methods: dict[str, dict[str, Row]] = {}
        for row in self.rows:
            methods.setdefault(row["method"], {})[row["problem"]] = row

        def mean_rank(rows: dict[str, Row]) -> float:
            ranks = [row["rank"] or len(methods) for row in rows.values() if row["trials"]]
            return float(np.mean(ranks)) if ranks else math.inf

        return dict(sorted(methods.items(), key=lambda pair: mean_rank(pair[1])))

    def _without_ratios(self) -> dict[str, Row]:
        """The problems whose column shows the metric itself."""
        return {r["problem"]: r for r in self.rows if r["rank"] and r["ratio_to_best"] is None}

    def table(self) -> tuple[Sequence[str], Rows]:
        plain = self._without_ratios()
        marks = {name: f" ({r['metric']}, {r['better']} is better)" for name, r in plain.items()}
        return ["method", *(name + marks.get(name, "") for name in self._problems)], [
            [method, *(_cell(rows.get(problem)) for problem in self._problems)]
            for method, rows in self._by_method().items()
        ]

    def caption(self) -> str:
        plain, cell = self._without_ratios(), "the error over the best method's"
        if len(plain) == len(self._problems):
            cell = "the metric's value"
        elif plain:
            cell += ", or the value of the metric named above it"
        return (
            f"Each cell is {cell}, and the rank's 95% interval.\n"
            "* The winner is on the edge of its range.  – The method does not apply."
        ) + "".join(f"\n{warning}" for warning in self._warnings)

    def draw(
        self, on: Canvas, size: Any = None, labels: Mapping[str, str] | None = None, **settings: Any
    ) -> list[Axes]:
        """The rank plot. `settings` go to `Axes.set`."""
        from matplotlib.ticker import MaxNLocator

        from saddlelab.report.figure import BESIDE
        from saddlelab.report.legend import add_legend
        from saddlelab.report.look import Look
        from saddlelab.report.style import METHOD_COLOURS, OTHER_COLOURS

        methods = {
            method: rows
            for method, rows in self._by_method().items()
            if any(row["trials"] for row in rows.values()) and GUEST not in method
        }
        look = Look(labels=labels or {}, size=size)
        look.check_names(methods)
        count, last = len(self._problems), len(methods)
        axes = one_axes(on, size or (6.4, 1 + last * min(0.5, 0.22 + 0.03 * count)))
        colours = itertools.cycle([*METHOD_COLOURS.values(), *OTHER_COLOURS])
        shifts = np.linspace(-0.4, 0.4, count + 2)[1:-1]
        entries = []
        for problem, shift, colour, marker in zip(
            self._problems, shifts, colours, itertools.cycle("osD^vP<>")
        ):
            (key,) = axes.plot([], [], marker, color=colour, markersize=4)
            entries.append((key, problem_title(problem)))
            for place, rows in enumerate(methods.values()):
                row, y = rows.get(problem), place + shift
                if row and row["trials"] and _diverged(row):
                    axes.plot(row["rank"] or last, y, "x", color=colour)
                elif row and row["trials"]:
                    axes.plot(
                        [row["rank_low"], row["rank_high"]], [y, y], color=colour, linewidth=1
                    )
                    axes.plot(row["rank"], y, marker, color=colour, markersize=4)
        if any(row["trials"] and _diverged(row) for row in self.rows):
            entries.append((axes.plot([], [], "x", color="grey")[0], "diverged"))
        for place in range(0, last, 2):
            axes.axhspan(place - 0.5, place + 0.5, color="#f4f4f4", zorder=0, linewidth=0)
        names = [look.labels.get(m, method_title(m).replace("$", r"\$")) for m in methods]
        axes.set_yticks(range(last), names)
        axes.grid(False, axis="y")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        view = {"xlim": (0.5, last + 0.5), "ylim": (last - 0.5, -0.5)}
        axes.set(**view | {"xlabel": "rank (1 is best), with its 95% interval"} | settings)
        add_legend(axes, entries, **BESIDE, handlelength=1)
        return [axes]

    def write_summary(self, folder: Path) -> list[Path]:
        from saddlelab.report.page import save_page

        write_json(folder / STANDINGS, {"format": 1, "rows": self.rows})
        cells = [[row[column] for column in COLUMNS] for row in self.rows]
        headers, summary = self.table()
        files = [folder / STANDINGS, *save_tables(folder / "leaderboard", COLUMNS, cells)]
        files += save_tables(folder / "summary", headers, summary)
        if not self.results:
            return files
        ranks = self.save_plot(folder / "ranks")
        picture = base64.b64encode(ranks[0].read_bytes()).decode()
        top = {"picture": picture, "headers": headers, "rows": summary, "key": self.caption()}
        series = self.results.series()
        page = save_page(
            folder / "index.html", series, title="Leaderboard", notes=[], x="calls", standings=top
        )
        return [*files, *ranks, *self.results.write_summary(folder), page]


def _diverged(row: Row) -> bool:
    return row["rank"] is None or bool(row["diverged_seeds"])


def _cell(row: Row | None) -> str:
    if row is None or not row["trials"]:
        return "–"
    if _diverged(row):
        return "diverged"
    low, high, ratio = row["rank_low"], row["rank_high"], row["ratio_to_best"]
    if ratio is None:
        size = f"{row['error']:.3g}"
    else:
        size = f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else f"{ratio:.0e}"
    return f"{size}{'*' * bool(row['on_edge'])} ({low if low == high else f'{low}–{high}'})"
