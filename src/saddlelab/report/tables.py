"""One table as CSV, Markdown, LaTeX or HTML. Whatever a text holds, it stays text in each."""

import csv
import html
import io
import math
import re
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder
from tabulate import tabulate

from saddlelab.results.atomic import atomic_path

Cell = str | float | int | None
Rows = Sequence[Sequence[Cell]]

_MISSING = "–"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_MARKUP = re.compile(r"[\\`*_\[\]|~$]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
# These need no package, and look the same in every font encoding.
_SIGNS = {
    "×": r"\ensuremath{\times}",
    "±": r"\ensuremath{\pm}",
    "−": r"\ensuremath{-}",
    "²": r"\ensuremath{^2}",
    "′": r"\ensuremath{'}",
    "|": r"\ensuremath{|}",
    "‖": r"\ensuremath{\|}",
    "–": "--",
    **{chr(0x2080 + digit): rf"\ensuremath{{_{digit}}}" for digit in range(10)},
    **{
        sign: rf"\ensuremath{{^{plain}}}"
        for sign, plain in zip("⁰¹³⁴⁵⁶⁷⁸⁹⁻", "013456789-", strict=True)
    },
}
_LATEX = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(RULE_DICT, {ord(k): f"{{{v}}}" for k, v in _SIGNS.items()}),
        "defaults",
    ],
    unknown_char_policy="replace",  # pdflatex would stop at it
    unknown_char_warning=False,
)


def save_tables(
    stem: Path,
    headers: Sequence[str],
    rows: Rows,
    *,
    latex: str | None = None,
    suffixes: Sequence[str] = ("csv", "md", "tex"),
) -> list[Path]:
    """`latex` takes the place of the plain table in that form."""
    writers = {"csv": _csv_table, "md": markdown_table, "tex": _latex_table}
    writers |= {"tex": lambda *_: latex} if latex else {}
    return [save_text(Path(f"{stem}.{own}"), writers[own](headers, rows)) for own in suffixes]


def save_text(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
    return path


def markdown_table(headers: Sequence[str], rows: Rows) -> str:
    rule = ["---:" if numeric else "---" for numeric in numeric_columns(headers, rows)]
    head, *body = ([_markdown(cell) for cell in row] for row in (headers, *rows))
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))


def text_table(headers: Sequence[str], rows: Rows) -> str:
    return tabulate([[shown(cell) for cell in row] for row in rows], headers, disable_numparse=True)


def html_table(headers: Sequence[str], rows: Rows) -> str:
    def line(cells: Sequence[Cell], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(shown(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    # The classes keep a notebook from reading text between dollar signs as maths.
    start = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{start}<thead>{line(headers, 'th')}</thead><tbody>{body}</tbody></table>"


def numeric_columns(headers: Sequence[str], rows: Rows) -> list[bool]:
    return [not any(isinstance(row[i], str) for row in rows) for i in range(len(headers))]


def shown(cell: Cell) -> str:
    """A cell for people to read: one line, with 3 digits of a float and all of a count."""
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, list | tuple | dict):
        return str(cell)
    if cell is None or math.isnan(cell):
        return _MISSING
    return str(cell) if isinstance(cell, Integral) else f"{cell:#.3g}".removesuffix(".")


def _markdown(cell: Cell) -> str:
    return _MARKUP.sub(r"\\\g<0>", shown(cell)).translate(_ENTITIES)


def _csv_table(headers: Sequence[str], rows: Rows) -> str:
    text = io.StringIO()
    # All text is quoted, or a spreadsheet that splits at ";" could find a formula inside it.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_csv_cell(cell) for cell in row] for row in (headers, *rows))
    return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return f"'{cell}" if _FORMULA.match(cell) else cell
    if isinstance(cell, list | tuple | dict):
        return str(cell)
    if cell is None or math.isnan(cell):
        return ""
    return int(cell) if isinstance(cell, Integral) else float(cell)


def _latex_table(headers: Sequence[str], rows: Rows) -> str:
    columns = "".join("r" if numeric else "l" for numeric in numeric_columns(headers, rows))
    head, *body = ([*map(latex_cell, row)] for row in (headers, *rows))
    return tabular(columns, head, body)


def tabular(
    columns: str, head: Sequence[str], body: Sequence[Sequence[str] | str], note: str = ""
) -> str:
    """A line is its cells, or else LaTeX as it stands."""
    first, *rest = (
        own if isinstance(own, str) else " & ".join(own) + r" \\" for own in (head, *body)
    )
    lines = [
        r"% Needs \usepackage{booktabs}. With graphicx, it shrinks to fit the column.",
        *[f"% {note}"] * bool(note),
        r"{\providecommand{\resizebox}[3]{#3}\setlength{\tabcolsep}{4pt}%",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        *(rf"\begin{{tabular}}{{{columns}}}", r"\toprule", first, r"\midrule", *rest),
        *(r"\bottomrule", r"\end{tabular}%", "}}", ""),
    ]
    return "\n".join(lines)


def latex_cell(cell: Cell) -> str:
    text = shown(cell)
    if isinstance(cell, str) or text == _MISSING:
        # At the start of a row, [ and * would be read as options of the line break before it.
        return ("{}" if text.startswith(("[", "*")) else "") + _LATEX.unicode_to_latex(text)
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
