"""A leaderboard's standings, in words, tables and figures."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from saddlelab.core.errors import InputError, check_choice
from saddlelab.report.board import GUEST, TITLES, Board, Titles
from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.reach import Target
from saddlelab.report.result import Result
from saddlelab.report.sensitivity import Sample
from saddlelab.report.standings import Row
from saddlelab.report.tables import Rows, text_table
from saddlelab.report.view import Canvas

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


COLUMNS = (
    *("problem", "method", "metric", "rank", "rank_low", "rank_high"),
    *("error", "error_low", "error_high", "ratio_to_best"),
    *("difference", "difference_low", "difference_high", "ratio_to_floor"),
    *("diverged_seeds", "diverged_trials", "trials", "calls", "on_edge", "winner", "note"),
    *("better", "standing", "output", "instances"),
    *("ratio_low", "ratio_high", "searches", "target", "calls_to_target", "own", "stored"),
)
_MORE = (
    "errors",
    "by_search",
    "luck",
    "logarithmic",
    "settings",
)  # in a row, but not as one number or text
_MOST_SHOWN, _FEATURED = 12, 8  # methods


def run_name(method: str, problem: str, standing: str | None = None) -> str:
    return f"{method} on {_panel(problem, standing)}"


def _panel(problem: str, standing: str | None) -> str:
    return f"{problem}, {TITLES[standing]}" if standing else problem


class Rankings(Sweep):
    results: Comparison
    recipe: Callable[[Path], list[Path]] | None = None  # writes what is needed to redo it

    def __init__(
        self,
        rows: list[Row],
        results: Mapping[str, Result],
        warnings: Sequence[str] = (),
        trials: Sequence[Row] = (),
    ) -> None:
        self._warnings, self.trials = warnings, list(trials)
        self.rows: list[Row] = [dict.fromkeys((*COLUMNS, *_MORE)) | row for row in rows]
        self._standings = list(dict.fromkeys(row["standing"] for row in self.rows))
        several = len(self._standings) > 1
        panels = {
            f"{row['method']} on {panel}": panel
            for row in self.rows
            if GUEST not in row["method"]
            for panel in [_panel(row["problem"], row["standing"] if several else None)]
        }
        self.results = Comparison({n: results[n] for n in panels if n in results}, panels)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recipe": None}  # a user's functions may not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = (state[key] for key in ("rows", "results", "_warnings"))
        Rankings.__init__(self, *given, trials=state.get("trials", ()))  # type: ignore[misc]
        self.run_id = state.get("run_id")

    def standing(self, name: str) -> Self:
        """A suite's standing by the "last" iterate, by the "best" output, or "untuned"."""
        if self._standings == [None]:
            raise InputError("standing: only a suite's leaderboard has several")
        check_choice("standing", name, self._standings)
        if len(self._standings) == 1:
            return self
        rows, trials = (
            [r for r in own if r["standing"] == name] for own in (self.rows, self.trials)
        )
        ending = _panel("", name)
        results = {n.removesuffix(ending): r for n, r in self.results.items() if n.endswith(ending)}
        return type(self)(rows, results, self._warnings, trials)

    @cached_property
    def boards(self) -> list[Board]:
        return [Board([r for r in self.rows if r["standing"] == name]) for name in self._standings]

    def _first(self) -> Self:
        return self.standing(name) if (name := self._standings[0]) else self

    def long_table(self) -> tuple[Sequence[str], Rows]:
        keys = sorted({key for row in self.rows for key in row["settings"] or ()}, reverse=True)
        whole = [row | (row["settings"] or {}) for row in self.rows]
        return [*COLUMNS, *keys], [[row.get(key) for key in (*COLUMNS, *keys)] for row in whole]

    def versus(self, rival: str, method: str | None = None) -> pd.DataFrame:
        """One method against one rival, on each game that both run. By default it is your own.

        `ratio` is its error over the rival's, and `difference` is its error less the rival's. Each
        has a 95% interval, and `verdict` is "wins" or "loses" if that leaves out equality. If not,
        it is "ties", or "unclear" where the two may yet be far apart.
        """
        import pandas as pd

        self.check_rival(rival)
        check_choice("method", method or rival, self.boards[0].methods)
        if not (methods := [method] if method else [m for m in self.boards[0].own if m != rival]):
            raise InputError("versus: no method here is your own, so name one, as in method='dseg'")
        ends = [f"{name}{end}" for name in ("ratio", "difference") for end in ("", "_low", "_high")]
        rows = [
            [board.standing, problem, one, rival, verdict, *(ratio or nothing), *(gap or nothing)]
            for board, nothing in ((board, [None] * 3) for board in self.boards)
            for one in methods
            for problem, (_, (verdict, ratio, gap)) in board.duels(one, rival).items()
        ]
        return pd.DataFrame(
            rows, columns=["standing", "problem", "method", "rival", "verdict", *ends]
        )

    def check_rival(self, rival: str) -> None:
        check_choice("rival", rival, self.boards[0].methods)
        if not any(row["errors"] for row in self.rows):
            raise InputError("rival: this leaderboard is too old to hold each seed's error")

    def reach(self, target: Target = None, centre: str = "mean") -> pd.DataFrame:
        """As for a `Comparison`, of the winners' runs."""
        return self.results.reach(target, centre)

    def table(self, most: int | None = None) -> tuple[Sequence[str], Rows]:
        """With `most`, of the first so many methods and the user's own."""
        first, several = self.boards[0], len(self.boards) > 1
        units = {p: next((u for b in self.boards if (u := b.unit(p))), "") for p in first.problems}
        headers = [f"{problem} ({unit})" if unit else problem for problem, unit in units.items()]
        return ["standing"] * several + ["method", *headers], [
            [TITLES.get(board.standing, "")] * several
            + [method, *(str(board.cell(method, problem)) for problem in units)]
            for board in self.boards
            for method in (board.featured(most) if most else board.methods)
        ]

    def notes(self) -> list[str]:
        """What a reader should know before they trust it."""
        notes = list(self._warnings)
        if not any(row["errors"] for row in self.rows):
            notes.append("These intervals are older, and leave out the luck of the search.")
        doubts = {
            "With one search alone, the luck of the search is left out for": lambda row: (
                row["searches"] == 1 and row["standing"] != "untuned"
            ),
            "No trial went beyond a winning setting, so more trials may help:": lambda row: (
                row["on_edge"] and not row["stored"]
            ),
        }
        for words, holds in doubts.items():
            if names := [
                *dict.fromkeys(run_name(r["method"], r["problem"]) for r in self.rows if holds(r))
            ]:
                more = f", and {len(names) - 3} more" * (len(names) > 3)
                notes.append(f"{words} {', '.join(names[:3])}{more}.")
        if alike := [r["problem"] for r in self.rows if r["standing"] and r["instances"] == 1]:
            names = list(dict.fromkeys(alike))
            notes.append(f"Tuned and ranked on one instance, with other seeds: {', '.join(names)}.")
        return notes

    def caption(self) -> str:
        return "\n".join([*self.sentences(), *self.notes()])

    def sentences(
        self, rival: str | None = None, name: Titles = str, game: Titles = str
    ) -> list[str]:
        """Against a rival stand the user's own methods, or else the first of the others."""
        first = self.boards[0]
        subjects = [m for m in first.own if m != rival] or [m for m in first.methods if m != rival][
            :1
        ]
        return [line for own in self.boards for line in own.sentences(name, game, rival, subjects)]

    def key(self) -> str:
        """How to read the table."""
        words = (
            "A cell is a method's error over the best one's, with its 95% interval if it is behind."
        )
        if any(board.unit(problem) for board in self.boards for problem in board.problems):
            words += " A column that names a metric shows that metric instead."
        return f"{words} A tie is close to the best. An unclear cell may be level or far behind."

    def __repr__(self) -> str:
        count = sum(bool(self.boards[0].rows_of(method)) for method in self.boards[0].methods)
        most = _FEATURED if count > _MOST_SHOWN else None
        key = self.key() + f" Of {count} methods, the first {most} and yours are shown." * bool(
            most
        )
        lines = [key, "", *self.caption().splitlines()]
        wrap = partial(textwrap.fill, width=100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join([text_table(*self.table(most)), *map(wrap, lines)]).strip()

    def featured(self, board: Board) -> list[str]:
        """The methods that a figure has room for."""
        everyone = board.featured(len(board.methods))
        return everyone if len(everyone) <= _FEATURED else board.featured(_FEATURED - 2)

    def runs_of(self, board: Board, methods: Sequence[str] | None = None) -> Comparison:
        """Of one standing; by default of its featured methods, and of each game's best."""
        part = self.standing(board.standing).results if board.standing else self.results
        panels = {
            name: problem
            for problem in board.problems
            for best in [[row["method"] for row in [board.leader(problem)] if row]]
            for method in methods or [*self.featured(board), *best]
            if (name := run_name(method, problem)) in part
        }
        return Comparison({name: part[name] for name in panels}, panels)

    def draw(
        self,
        on: Canvas,
        size: Any = None,
        labels: Mapping[str, str] | None = None,
        methods: Sequence[str] | None = None,
        **settings: Any,
    ) -> list[Axes]:
        """The rank plot, with a panel for each standing. `settings` go to `Axes.set`."""
        from saddlelab.report.ranks import draw_ranks

        for method in methods or ():
            check_choice("methods", method, self.boards[0].methods)
        panels = [(board, list(methods or board.featured(_MOST_SHOWN))) for board in self.boards]
        return draw_ranks(panels, [*self.results.values()], on, size, labels or {}, settings)

    def draw_profile(
        self, on: Canvas, methods: Sequence[str] | None = None, **options: Any
    ) -> list[Axes]:
        """Of the first standing, to the targets that the best of all its methods set."""
        for method in methods or ():
            check_choice("methods", method, self.boards[0].methods)
        runs = self.runs_of(board := self.boards[0], methods or self.featured(board))
        shown = {one.problem for one in runs.series()}
        targets = {r["problem"]: r["target"] for r in self._first().rows if r["target"] is not None}
        if options.get("target") is None and shown <= targets.keys():
            options["target"] = {problem: targets[problem] for problem in shown}
        return runs.draw_profile(on, **options)

    def samples(self) -> list[Sample]:
        first = self._first()
        runs = first.results
        return [
            Sample(trial["problem"], trial["method"], trial, trial["value"], runs[name])
            for trial in first.trials
            if (name := run_name(trial["method"], trial["problem"])) in runs
        ]

    def bundled(self) -> set[str]:
        return {name for name, result in self.results.items() if result.notes.get("stored")}
