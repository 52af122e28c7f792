"""A leaderboard's tables for a paper."""

import re
from collections.abc import Sequence

from saddlelab.report.board import TITLES, Board, Cell, Titles
from saddlelab.report.tables import latex_cell, tabular

_SYMBOLS = {
    "schedule.gamma1": r"$\gamma_1$",
    "schedule.r_gamma": r"$r_\gamma$",
    "schedule.eta1": r"$\eta_1$",
    "schedule.r_eta": r"$r_\eta$",
    "schedule.offset": "offset",
    "schedule.ratio": "ratio",
}
_MOST_ROWS = 40  # that fit on a page


def standings_table(
    boards: Sequence[Board], name: Titles, game: Titles, most: int | None = None
) -> str:
    """The best and its ties are bold."""
    problems, lines = boards[0].problems, list[list[str] | str]()
    width = len(problems) + 1
    for board in boards:
        if len(boards) > 1:
            lines += [r"\midrule"] * bool(lines) + [_heading(TITLES[board.standing], width)]
        shown = {*board.featured(most or len(board.methods))}
        shown |= {row["method"] for row in map(board.leader, problems) if row}
        methods = [method for method in board.methods if method in shown]
        apart = next((m for m in methods if board.is_partial(m) and m != methods[0]), None)
        for method in methods:
            if method == apart and not board.is_partial(methods[0]):
                lines += [r"\addlinespace", _heading("on some games only", width)]
            cells = (_cell(board.cell(method, problem)) for problem in problems)
            lines.append([latex_cell(name(method)), *cells])
    units = [next((u for b in boards if (u := b.unit(p))), "") for p in problems]
    headers = [_stacked(game(problem), unit) for problem, unit in zip(problems, units, strict=True)]
    note = (
        "A cell is the error over the best method's, or the metric that its column names. Bold is "
        "the best, or a tie with it at 95%. A cell in brackets may be level or far behind."
    )
    return tabular("l" + "r" * len(problems), ["Method", *headers], lines, note)


def settings_table(board: Board, name: Titles, game: Titles) -> str:
    """Each winner's error and tuned settings. Of many, only the best and the user's own."""
    rows = [own[p] for p in board.problems for m in board.methods if p in (own := board.rows_of(m))]
    rows = sorted(rows, key=lambda row: (board.problems.index(row["problem"]), row["rank"] or 1e9))
    if len(rows) > _MOST_ROWS:
        rows = [row for row in rows if row["own"] or row is board.leader(row["problem"])]
    tuned = [dict(re.findall(r"([\w.]+)=(\S+)", row["winner"] or "")) for row in rows]
    keys = [key for key in _SYMBOLS if any(key in own for own in tuned)]
    others = [
        ", ".join(
            f"{k.partition('.')[2]} {_short(text)}" for k, text in own.items() if k not in _SYMBOLS
        )
        for own in tuned
    ]
    lines: list[list[str] | str] = []
    for at, (row, values, other) in enumerate(zip(rows, tuned, others, strict=True)):
        is_new = not at or row["problem"] != rows[at - 1]["problem"]
        lines += [r"\addlinespace"] * bool(at and is_new)
        cells = [latex_cell(game(row["problem"])) * is_new, latex_cell(name(row["method"]))]
        if is_new and (unit := board.unit(row["problem"])):
            cells[0] += latex_cell(f" ({unit})")
        if row["error"] is None or row["diverged_seeds"]:
            cells += ["diverged", ""]
        else:
            low, high = (_number(f"{row[key]:.2g}") for key in ("error_low", "error_high"))
            cells += [_number(f"{row['error']:.3g}"), f"{low} to {high}"]
        cells += [_number(_short(values[key])) if key in values else "" for key in keys]
        lines.append(cells + [latex_cell(other)] * any(others))
    value = "Value" if any(map(board.unit, board.problems)) else "Error"
    headers = ["Game", "Method", value, r"95\% interval", *map(_SYMBOLS.__getitem__, keys)]
    columns = "ll" + "r" * (2 + len(keys)) + "l" * any(others)
    return tabular(columns, headers + ["Other settings"] * any(others), lines, "For table*.")


def _heading(text: str, width: int) -> str:
    return rf"\multicolumn{{{width}}}{{l}}{{\textit{{{text.capitalize()}}}}} \\"


def _stacked(title: str, unit: str) -> str:
    words = re.split(r"(?<=-)| ", title, maxsplit=1) if len(title) > 9 else [title]
    words += f"({unit})".replace(", ", ",\n").split("\n") if unit else []
    return rf"\shortstack[r]{{{(chr(92) * 2).join(map(latex_cell, words))}}}"


def _cell(cell: Cell) -> str:
    if cell.size is None:
        return "diverged" if cell.kind == "diverged" else "n/a"
    number = _number(cell.number.removesuffix("×"))
    return {"behind": number, "unclear": f"({number})"}.get(cell.kind, rf"{{\boldmath{number}}}")


def _short(text: str) -> str:
    try:
        return f"{float(text):.3g}" if abs(float(text)) < 1000 else f"{float(text):.0f}"
    except ValueError:
        return text


def _number(text: str) -> str:
    digits, _, exponent = text.replace(",", "{,}").replace("inf", r"\infty").partition("e")
    if not exponent:
        return f"${digits}$"
    return "$" + rf"{digits}{{\times}}" * (digits != "1") + f"10^{{{int(exponent)}}}$"
