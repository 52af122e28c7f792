"""A leaderboard's standings: its tables, its rank plot and its page."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from saddlelab.core.errors import InputError, check_choice
from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.result import Result
from saddlelab.report.tables import Rows, save_tables
from saddlelab.report.view import Canvas
from saddlelab.results.atomic import write_json
from saddlelab.results.files import read_versioned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


Row = dict[str, Any]

STANDINGS = "leaderboard.json"
GUEST = ", field × "  # in the name of a row that is placed, but takes no place
COLUMNS = (
    *("problem", "method", "metric", "rank", "rank_low", "rank_high"),
    *("error", "error_low", "error_high", "ratio_to_best"),
    *("difference", "difference_low", "difference_high", "ratio_to_floor"),
    *("diverged_seeds", "diverged_trials", "trials", "calls", "on_edge", "winner", "note"),
    *("better", "standing", "output", "instances"),
)
_TITLES = {"last": "last iterate", "best": "best output"}
_FORMAT = 2  # which has two standings; a leaderboard with one is still written in format 1


def run_name(method: str, problem: str, standing: str | None = None) -> str:
    return f"{method} on {_panel(problem, standing)}"


def _panel(problem: str, standing: str | None) -> str:
    return f"{problem}, {_TITLES[standing]}" if standing else problem


class Leaderboard(Sweep):
    """Tuned methods, ranked. `plot` draws the ranks, and `results` compares the winners' runs.

    `to_frame` has a row for each method on each problem, with the columns of leaderboard.csv.
    """

    results: Comparison

    def __init__(
        self, rows: list[Row], results: Mapping[str, Result], warnings: Sequence[str] = ()
    ) -> None:
        self._warnings = warnings
        self.rows: list[Row] = [dict.fromkeys(COLUMNS) | row for row in rows]
        self._standings = list(dict.fromkeys(row["standing"] for row in self.rows))
        several = len(self._standings) > 1
        panels = {
            f"{row['method']} on {panel}": panel
            for row in self.rows
            if GUEST not in row["method"]
            for panel in [_panel(row["problem"], row["standing"] if several else None)]
        }
        self.results = Comparison({n: results[n] for n in panels if n in results}, panels)
        self._problems = list(dict.fromkeys(row["problem"] for row in rows))

    def standing(self, name: str) -> Leaderboard:
        """A suite's standing by the "last" iterate, or by the "best" output."""
        if self._standings == [None]:
            raise InputError("standing: only a suite's leaderboard has two")
        check_choice("standing", name, self._standings)
        if len(self._standings) == 1:
            return self
        rows = [row for row in self.rows if row["standing"] == name]
        ending = _panel("", name)
        results = {n.removesuffix(ending): r for n, r in self.results.items() if n.endswith(ending)}
        return Leaderboard(rows, results, self._warnings)

    def _parts(self) -> dict[str | None, Leaderboard]:
        return {name: self.standing(name) if name else self for name in self._standings}

    @classmethod
    def read(cls, folder: Path, results: Mapping[str, Result]) -> Self:
        return cls(read_versioned(folder / STANDINGS, _FORMAT)["rows"], results)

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
        if len(self._standings) > 1:
            tables = {_TITLES[name]: self.standing(name).table() for name in self._standings}
            rows = [[title, *row] for title, (_, own) in tables.items() for row in own]
            return ["standing", *next(iter(tables.values()))[0]], rows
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
        notes = list(self._warnings)
        if "best" in self._standings:
            notes.insert(0, "† The best output is an average.")
        alike = [r["problem"] for r in self.rows if r["standing"] and r["instances"] == 1]
        if alike:
            names = ", ".join(dict.fromkeys(alike))
            notes.append(f"Tuned and ranked on one instance, with other seeds: {names}.")
        return (
            f"Each cell is {cell}, and the rank's 95% interval.\n"
            "* The winner is on the edge of its range.  – The method does not apply."
        ) + "".join(f"\n{note}" for note in notes)

    def draw(
        self, on: Canvas, size: Any = None, labels: Mapping[str, str] | None = None, **settings: Any
    ) -> list[Axes]:
        """The rank plot, with a panel for each standing. `settings` go to `Axes.set`."""
        from saddlelab.report.ranks import draw_ranks

        panels = {
            _TITLES.get(name or "", ""): {
                method: rows for method, rows in part._by_method().items() if GUEST not in method
            }
            for name, part in self._parts().items()
        }
        return draw_ranks(
            panels, self._problems, [*self.results.values()], on, size, labels or {}, settings
        )

    def write_summary(self, folder: Path) -> list[Path]:
        from saddlelab.report.page import save_page

        version = _FORMAT if any(self._standings) else 1
        write_json(folder / STANDINGS, {"format": version, "rows": self.rows})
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
        for name, part in self._parts().items():
            stem = f"comparison_{name}" if name else "comparison"
            ranks += part.results.save_plot(folder / stem) if part.results else []
        return [*files, *ranks, page]


def _cell(row: Row | None) -> str:
    if row is None or not row["trials"]:
        return "–"
    if row["rank"] is None or row["diverged_seeds"]:
        return "diverged"
    low, high, ratio = row["rank_low"], row["rank_high"], row["ratio_to_best"]
    if ratio is None:
        size = f"{row['error']:z.3g}"
    else:
        size = f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else f"{ratio:.0e}"
    is_average = row["standing"] == "best" and row["output"] == "average"
    marks = "*" * bool(row["on_edge"]) + "†" * is_average
    return f"{size}{marks} ({low if low == high else f'{low}–{high}'})"
