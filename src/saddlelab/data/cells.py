"""What a column's cells are: numbers, or categories. Neither may pass for the other."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saddlelab.core.errors import InputError

_MISSING_NUMBER = ("nan", "na", "<na>", "n/a", "null", "?")  # among words, these may be categories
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
    labels: np.ndarray | None = None  # for each name, the user's own value

    @property
    def are_text(self) -> bool:
        return self.labels is None or any(isinstance(own, str | bytes) for own in self.labels)


Cells = np.ndarray | Categories  # numbers are NaN where they are missing


def is_missing(cells: Cells) -> np.ndarray:
    return cells.codes < 0 if isinstance(cells, Categories) else np.isnan(cells)


def in_rows(cells: Cells, rows: np.ndarray) -> Cells:
    return cells._replace(codes=cells.codes[rows]) if isinstance(cells, Categories) else cells[rows]


def by_value(label: object) -> str:
    """One spelling for 1, 1.0, "1" and True, to find a label that has come in another type."""
    text = str(label).strip()
    try:
        number = float(_TRUTH.get(text.lower(), text))
    except ValueError:
        return text
    return str(int(text)) if text.isdecimal() else f"{number:.{17 if number.is_integer() else 15}g}"


def as_categories(values: np.ndarray, marker: str = "?") -> Categories:
    """Sorted: by size if all are numbers, or else as text. The text `marker` is a missing value."""
    from pandas import factorize

    codes, distinct = factorize(values)
    distinct = np.asarray(distinct, values.dtype)
    texts = [name_of(label) for label in distinct]
    first = {text: at for at, text in reversed([*enumerate(texts)]) if text not in ("", marker)}
    names = sorted(first)
    if all(map(_is_number, names)):
        names.sort(key=lambda name: int(name) if name.isdecimal() else float(name))
    places = {name: at for at, name in enumerate(names)}
    codes = np.array([*(places.get(text, -1) for text in texts), -1])[codes]
    return Categories(names, codes, distinct[[first[name] for name in names]])


def crossed(columns: Sequence[Categories]) -> Categories:
    """One for each combination of their names that occurs."""
    seen, codes = np.unique([own.codes for own in columns], axis=1, return_inverse=True)
    names = [
        " & ".join(column.names[at] for column, at in zip(columns, places, strict=True))
        for places in seen.T
    ]
    return Categories(names, codes.ravel())


def name_of(label: object) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return (
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
    ).strip()


def as_numbers(where: str, values: np.ndarray, advice: str = "correct it") -> np.ndarray:
    from pandas import isna

    if values.dtype.kind in "biuf":
        numbers = values.astype(np.float64)
    else:
        texts = ["" if gap else name_of(own) for own, gap in zip(values, isna(values), strict=True)]
        texts = [_AS_NUMBER.get(text.lower(), text) for text in texts]
        if wrong := [row for row, text in enumerate(texts) if text and not _is_number(text)]:
            # In a file with decimal commas, the cell to blame is the one that is no number at all.
            row = next((r for r in wrong if not _is_number(texts[r].replace(",", "."))), wrong[0])
            raise fault(where, row, f"is {texts[row][:40]!r}, not a number; {advice}")
        numbers = np.array([float(text or "nan") for text in texts])
    if (huge := np.abs(numbers) >= 1e100).any():
        row = int(huge.argmax())
        raise fault(where, row, f"is {numbers[row]}; values must be finite and under 1e100")
    return numbers


def as_feature(where: str, values: np.ndarray, marker: str) -> Cells:
    """Text is taken for categories only where it can be little else."""
    if values.dtype.kind in "biuf":
        return as_numbers(where, values)
    ways_out = "name the column in problem.drop, or in problem.categorical if it holds categories"
    if values.dtype.kind in "mM":
        raise InputError(f"{where} holds dates or times; make numbers of them, or {ways_out}")
    found = as_categories(values, marker)
    counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.names))
    numeric = np.array([*map(_is_like_a_number, found.names)], dtype=bool)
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


def _is_like_a_number(name: str) -> bool:
    return name.lower() in _TRUTH or _NUMBER_LIKE.fullmatch(name) is not None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text
