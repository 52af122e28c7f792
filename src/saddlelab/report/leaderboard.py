"""A leaderboard with its files: its data, and its tables, figures and page."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

from saddlelab.report import reach
from saddlelab.report.board import TITLES, Board
from saddlelab.report.board_latex import settings_table, standings_table
from saddlelab.report.names import method_title, problem_title
from saddlelab.report.rankings import Rankings
from saddlelab.report.result import Result
from saddlelab.report.tables import save_tables, save_text
from saddlelab.results.atomic import write_json
from saddlelab.results.bundle import read_bundle, save_bundle
from saddlelab.results.files import read_versioned

STANDINGS, RIVALS, TRIALS = "leaderboard.json", "rivals.zip", "searches.json"
BOARD_FILES, FORMAT = (RIVALS, TRIALS), 3
_IN_A_SUMMARY = 8  # methods of each standing, if there are several
_COLUMN = (3.3, 2.9)  # inches, in a paper of two columns


class Leaderboard(Rankings):
    """Tuned methods, ranked. `plot` draws the ranks, and `results` compares the winners' runs.

    `to_frame` has a row for each method on each problem, with the columns of leaderboard.csv.
    `trials` has a dict for each trial of the methods that were not stored.
    """

    @classmethod
    def read(cls, folder: Path, results: Mapping[str, Result]) -> Self:
        content = read_versioned(folder / STANDINGS, FORMAT)
        if content.get("bundled"):
            bundled = read_bundle(folder / RIVALS)[0]
            results = {name: Result(**vars(own)) for name, own in bundled.items()} | dict(results)
        trials = read_versioned(folder / TRIALS)["trials"] if content["format"] > 2 else []
        return cls(content["rows"], results, content.get("warnings", ()), trials)

    def write_summary(self, folder: Path) -> list[Path]:
        files = _save_data(self, folder) + (self.recipe(folder) if self.recipe else [])
        return files + save_report(self, folder)


def _save_data(board: Leaderboard, folder: Path) -> list[Path]:
    stored, files = board.bundled(), [folder / STANDINGS, folder / TRIALS]
    if stored:
        save_bundle(folder / RIVALS, {k: v for k, v in board.results.items() if k in stored}, {})
        files.append(folder / RIVALS)
    write_json(folder / TRIALS, {"format": 1, "trials": board.trials})
    content = {"rows": board.rows, "bundled": bool(stored), "warnings": board._warnings}
    write_json(folder / STANDINGS, {"format": FORMAT} | content)
    return files


def save_report(
    board: Leaderboard, folder: Path, rival: str | None = None, **look: Any
) -> list[Path]:
    """`look` is for its curves, and its `labels` are for all that names a method."""
    from saddlelab.report.page import save_page

    results, labels = [*board.results.values()], look.get("labels", {})
    name = cache(lambda method: labels.get(method) or method_title(method, results))
    game = cache(lambda problem: problem_title(problem, results))
    files = _save_tables(board, folder, name, game)
    if not results:
        return files
    pictures = {"ranks": board.save_plot(folder / "ranks", labels=_among(labels, board))}
    for part in board.boards:
        stem = f"comparison_{part.standing}" if part.standing else "comparison"
        methods = [*board.featured(part), rival] if rival else None
        if runs := board.runs_of(part, methods):
            files += runs.save_plot(folder / stem, **look | _named(look, runs))
    if runs := board.runs_of(first := board.boards[0], board.featured(first)):
        own: dict[str, Any] = _named(look, runs) | {"size": _COLUMN}
        pictures["profile"] = board.save_plot(folder / "profile", plot="profile", **own)
    top = _top_of_the_page(board, name, game, rival)
    top["pictures"] = {
        k: base64.b64encode(own[0].read_bytes()).decode() for k, own in pictures.items()
    }
    series = board.runs_of(first).series()
    page = save_page(
        folder / "index.html", series, title="Leaderboard", notes=[], x="calls", top=top
    )
    return [*files, *(path for own in pictures.values() for path in own), page]


def _among(labels: Mapping[str, str], board: Leaderboard) -> dict[str, str]:
    return {k: v for k, v in labels.items() if k in board.boards[0].methods}


def _named(look: Mapping[str, Any], runs: Any) -> dict[str, Any]:
    """A figure refuses a label or a colour for a method that it does not show."""
    shown = {name for one in runs.series() for name in one.names}
    return {
        k: {m: v for m, v in look.get(k, {}).items() if m in shown} for k in ("labels", "colors")
    }


def _save_tables(
    board: Leaderboard, folder: Path, name: Callable[[str], str], game: Callable[[str], str]
) -> list[Path]:
    several = len(board.boards) > 1
    latex = standings_table(board.boards, name, game, _IN_A_SUMMARY if several else None)
    files = save_tables(folder / "summary", *board.table(), latex=latex)
    for part in board.boards if several else ():
        latex = standings_table([part], name, game)
        files.append(save_text(folder / f"summary_{part.standing}.tex", latex))
    latex = settings_table(board.boards[0], name, game)
    files += save_tables(folder / "leaderboard", *board.long_table(), latex=latex)
    rows = reach.reach_rows(board.results.series(), None, "mean")
    files += save_tables(folder / "reach", reach.HEADERS, rows, suffixes=["csv"])
    if keys := list(dict.fromkeys(key for trial in board.trials for key in trial)):
        rows = [[trial.get(key) for key in keys] for trial in board.trials]
        files += save_tables(folder / "trials", keys, rows, suffixes=["csv"])
    return files


def _top_of_the_page(
    board: Leaderboard, name: Callable[[str], str], game: Callable[[str], str], rival: str | None
) -> dict[str, Any]:
    said, first = partial(board.sentences, name=name, game=game), board.boards[0]
    subjects = first.own or [m for m in first.methods if m != rival][:1]
    rivals = [m for m in first.methods if [m] != subjects and first.rows_of(m)] if said() else []
    return {
        "sentences": said(rival),
        "notes": board.notes(),
        "key": board.key().replace(
            "with its 95% interval if it is behind", "above its 95% interval"
        ),
        "tables": [_table(part, name, game) for part in board.boards],
        "rivals": [(name(method), said(method)) for method in sorted(rivals, key=name)],
        "curves": TITLES.get(first.standing or ""),
    }


def _table(part: Board, name: Callable[[str], str], game: Callable[[str], str]) -> dict[str, Any]:
    def line(method: str) -> dict[str, Any]:
        rows = part.rows_of(method)
        cells = [(part.cell(method, p), rows.get(p, {}).get("winner") or "") for p in part.problems]
        return {"name": name(method), "own": method in part.own, "cells": cells}

    methods = [method for method in part.methods if part.rows_of(method)]
    return {
        "title": TITLES.get(part.standing or "", "standings").capitalize(),
        "standing": part.standing,
        "headers": [(game(problem), part.unit(problem)) for problem in part.problems],
        "whole": [line(method) for method in methods if not part.is_partial(method)],
        "partial": [line(method) for method in methods if part.is_partial(method)],
    }
