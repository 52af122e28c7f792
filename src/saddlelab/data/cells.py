"""What a column's cells are: numbers, or categories. Neither may pass for the other."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from saddlelab.core.errors import InputError

_MISSING = ("", "nan", "<NA>", "NaT", "?")
_MISSING_NUMBER = ("nan", "na", "n/a", "null")  # among words, these may be categories
_TRUTH = {"true": "1", "false": "0"}
_AS_NUMBER = _TRUTH | dict.fromkeys(_MISSING_NUMBER, "")
# Also what is meant as a number: 1,5 and 1 200 and $12 and 5% and 70 kg, or a date.
_NUMBER_LIKE = re.compile(
    r"[-+−(]?[$€£]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?(\s?[%$€£)]| [^\W\d]{1,3})?|\d+([-/]\d+){2}.*"
)
_MOST_CATEGORIES = 100
_FEW_CATEGORIES = 5
_SHORTEST_COUNT = 20


class Categories(NamedTuple):
    names: list[str]
    codes: np.ndarray  # each row's place in `names`; -1 where it is missing


Cells = np.ndarray | Categories  # numbers are NaN where they are missing


def is_missing(cells: Cells) -> np.ndarray:
    return cells.codes < 0 if isinstance(cells, Categories) else np.isnan(cells)


def in_rows(cells: Cells, rows: np.ndarray) -> Cells:
    return cells._replace(codes=cells.codes[rows]) if isinstance(cells, Categories) else cells[rows]


def spelling(label: object) -> str:
    """One spelling for 1, 1.0, "1" and True, which a command line does not keep apart."""
    text = str(label).strip()
    try:
        number = float(_TRUTH.get(text.lower(), text))
    except ValueError:
        return text
    return str(int(text)) if text.isdecimal() else f"{number:.{17 if number.is_integer() else 15}g}"


def as_categories(values: np.ndarray) -> Categories:
    """Sorted: numbers by size, and text as text."""
    from pandas import factorize

    codes, distinct = factorize(values)
    texts = list(map(_text, distinct))
    keys = distinct.tolist() if values.dtype.kind in "biuf" else texts
    order = sorted(range(len(texts)), key=keys.__getitem__)
    spelled = [spelling(text) if text else None for text in texts]
    names = list(dict.fromkeys(name for at in order if (name := spelled[at]) is not None))
    places: dict[str | None, int] = {name: at for at, name in enumerate(names)}
    return Categories(names, np.array([*(places.get(name, -1) for name in spelled), -1])[codes])


def as_numbers(where: str, values: np.ndarray, advice: str = "correct it") -> np.ndarray:
    if values.dtype.kind in "biuf":
        numbers = values.astype(np.float64)
    else:
        texts = [_AS_NUMBER.get(text.lower(), text) for text in map(_text, values)]
        if wrong := [row for row, text in enumerate(texts) if text and not _is_number(text)]:
            # In a file with decimal commas, the cell to blame is the one that is no number at all.
            row = next((r for r in wrong if not _is_number(texts[r].replace(",", "."))), wrong[0])
            raise fault(where, row, f"is {texts[row][:40]!r}, not a number; {advice}")
        numbers = np.array([float(text or "nan") for text in texts])
    if (huge := np.abs(numbers) >= 1e100).any():
        row = int(huge.argmax())
        raise fault(where, row, f"is {numbers[row]}; values must be finite and under 1e100")
    return numbers


def as_feature(where: str, values: np.ndarray) -> Cells:
    """Text is taken for categories only where it can be little else."""
    if values.dtype.kind in "biuf":
        return as_numbers(where, values)
    ways_out = "name the column in problem.drop, or in problem.categorical if it holds categories"
    if values.dtype.kind in "mM":
        raise InputError(f"{where} holds dates or times; make numbers of them, or {ways_out}")
    found = as_categories(values)
    counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.names))
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(name)) for name in found.names], dtype=bool)
    kinds, present = len(counts), int(counts.sum())
    if 2 * counts[numeric].sum() >= present or 2 * numeric.sum() >= kinds:
        return as_numbers(where, values, f"correct it, or {ways_out}")
    seldom_repeated = kinds == present > 2 or kinds > max(_FEW_CATEGORIES, present / 2)
    if seldom_repeated or kinds > _MOST_CATEGORIES:
        raise InputError(
            f"{where} has {kinds:,} different texts in {present:,} rows, such as "
            f"{found.names[0][:40]!r}, so it looks like names; {ways_out}"
        )
    check_spelling(where, found, "spell it one way, or name the column in problem.categorical")
    return found


def counts_rows(cells: Cells) -> bool:
    """Whether it is whole numbers, none twice, that are in order or leave no gap."""
    if isinstance(cells, Categories) or len(cells) < _SHORTEST_COUNT or (cells % 1 != 0).any():
        return False
    steps = np.diff(cells)
    return bool((steps > 0).all() or (steps < 0).all() or (np.diff(np.sort(cells)) == 1).all())


def check_spelling(where: str, categories: Categories, advice: str) -> None:
    first_spelled: dict[str, str] = {}
    for name in categories.names:
        other = first_spelled.setdefault(name.casefold().rstrip("."), name)
        # Single letters, such as a and A, may well be different.
        if other != name and len(name) > 2:
            raise InputError(f"{where} has both {other!r} and {name!r}; {advice}")


def fault(where: str, row: int, what: str) -> InputError:
    return InputError(f"{where}, data row {row + 1} {what}")


def _text(value: object) -> str:
    """Empty if it is missing."""
    text = "" if value is None else str(value).strip()
    return "" if text in _MISSING else text


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text
