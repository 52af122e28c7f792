"""A table as examples: which columns are features, classes and groups, and which rows stay."""

import logging
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import TypeAlias

import numpy as np

from saddlelab.core.errors import InputError, check_choice, counted
from saddlelab.data.cells import (
    Categories,
    Cells,
    as_categories,
    as_feature,
    by_value,
    check_spelling,
    counts_rows,
    crossed,
    fault,
    in_rows,
    is_missing,
    name_of,
)
from saddlelab.data.coding import Coding
from saddlelab.data.tables import Columns, find_column

log = logging.getLogger(__name__)

Name: TypeAlias = str | int
Names: TypeAlias = Name | Sequence[Name] | None
Label: TypeAlias = str | bool | float | None

_MOST_LISTED = 20
OTHER_TARGETS = "For any other target, write its loss as a saddlelab.Game"


class Examples:
    """The `target` is no feature, nor by default the `groups`. Errors count the table's rows."""

    def __init__(
        self,
        columns: Columns,
        target: Name | None,
        *,
        groups: Names = None,
        drop: Names = None,
        categorical: Names = None,
        missing: str = "refuse",
        sees_groups: bool = False,
    ) -> None:
        check_choice("problem.missing", missing, ("refuse", "drop", "fill"))
        if not isinstance(sees_groups, bool | np.bool_):
            raise InputError(f"problem.sees_group: must be true or false, not {sees_groups!r}")
        self._summary, self._table_width = columns.summary, len(columns)
        self._target = "".join(_find("problem.target", target, columns))
        self.group_columns = _find("problem.group", groups, columns)
        self._dropped = _find("problem.drop", drop, columns)
        declared = {*_find("problem.categorical", categorical, columns), *columns.categorical}
        roles = [*[self._target] * (target is not None), *self.group_columns]
        hidden = [*([self._target] if sees_groups else roles), *self._dropped]
        names = [name for name in columns if name not in hidden]
        if not names:
            raise InputError("problem.data: has no column left to be a feature")
        declared.update(roles)
        cells: dict[str, Cells] = {}
        for name in (*roles, *names):
            if name in declared:
                cells[name] = as_categories(columns.labels(name), columns.marker)
            else:
                where = f"problem.data: column {name!r}"
                cells[name] = as_feature(where, np.asarray(columns[name]), columns.marker)
        gaps = {name: is_missing(own) for name, own in cells.items()}
        if missing == "refuse":
            _refuse_gaps(gaps, columns)
        self.fills = missing == "fill"
        self.classes: list[str] = []
        self.labels = np.empty(0)  # the classes, as the user's own values
        lost = np.zeros(len(gaps[names[0]]), dtype=bool)
        for name in roles if self.fills else gaps:  # a class or a group is never made up
            lost |= gaps[name]
        self.rows, self._lost = np.flatnonzero(~lost), int(lost.sum())
        if len(self.rows) < 2:
            gone = f", once the {self._lost} with a missing value are dropped" * bool(self._lost)
            raise InputError(f"problem.data: needs at least 2 rows, but has {len(self.rows)}{gone}")
        self._filled = sum(int(gaps[name][self.rows].sum()) for name in names)
        self.features: dict[str, Cells] = {name: in_rows(cells[name], self.rows) for name in names}
        for name in (name for name in names if counts_rows(cells[name])):
            log.warning(
                "Warning: column %r looks like a row number, which gives the class away if the "
                "table is sorted. Unless it is a feature, name it in problem.drop",
                name,
            )
        for name, own in cells.items():
            texts = {*own.names} if isinstance(own, Categories) else set()
            if twice := sorted(text for text in texts if f"{text}.0" in texts):
                message = "Warning: column %r has both %r and %r, which count as two"
                log.warning(message, name, twice[0], f"{twice[0]}.0")
        self._roles = {name: _present(cells[name], self.rows) for name in roles}

    def signs(self, positive: Label) -> np.ndarray:
        """+1 for the positive class and −1 for the rest. This settles `classes` and `labels`."""
        column = self._roles[self._target]
        where, classes = f"column {self._target!r}", column.names
        check_spelling(f"problem.target: {where}", column, "spell each class one way")
        if len(classes) < 2:
            raise InputError(f"problem.target: {where} has only one class, {classes[0]}")
        if positive is None and len(classes) > 2:
            raise self._too_many_classes(where, classes)
        chosen = len(classes) - 1 if positive is None else _place(positive, where, classes)
        assert column.labels is not None
        if len(classes) == 2:
            self.classes = [classes[1 - chosen], classes[chosen]]
            self.labels = column.labels[[1 - chosen, chosen]]
        else:
            self.classes = [f"not {classes[chosen]}", classes[chosen]]
            self.labels = np.array(self.classes)
        return np.where(column.codes == chosen, 1.0, -1.0)

    def _too_many_classes(self, where: str, classes: list[str]) -> InputError:
        features = self.features.items()
        pairs = [n for n, own in features if isinstance(own, Categories) and len(own.names) == 2]
        hint = f" (two classes are in {_some(pairs, 3)})" * bool(pairs)
        other = f"name another column in problem.target{hint}. {OTHER_TARGETS}"
        if are_measurements(classes):
            return InputError(
                f"problem.target: {where} has {len(classes):,} different numbers, and regression "
                f"is not supported; {other}"
            )
        return InputError(
            f"problem.positive: {where} has {len(classes)} classes ({_some(classes)}), "
            f"and only two are supported; name the one to tell from the rest, or {other}"
        )

    def groups(self) -> Categories:
        """One for each combination of the group columns' values that occurs."""
        columns = [self._roles[name] for name in self.group_columns]
        for name, column in zip(self.group_columns, columns, strict=True):
            check_spelling(f"problem.group: column {name!r}", column, "spell each group one way")
        return crossed(columns)

    def coded(self, learn_from: np.ndarray | None = None) -> tuple[np.ndarray, Coding]:
        """The `[rows, features]`, in a coding that has seen only these rows."""
        rows = np.arange(len(self.rows)) if learn_from is None else learn_from
        seen = {name: in_rows(cells, rows) for name, cells in self.features.items()}
        coding = Coding.learn(seen, fills=self.fills, table_width=self._table_width)
        return coding.matrix(self.features), coding

    def describe(self, coding: Coding) -> str:
        """For the line that says what was read."""
        classes = self.classes
        coded = [name for name, cells in self.features.items() if isinstance(cells, Categories)]
        one_hot = coding.width - len(self.features) + len(coded)
        unused = self._dropped + [self._target] * bool(self._target and not classes)
        groups = self.groups().names if self.group_columns else []
        facts = {
            self._summary: self._summary,
            f"target {self._target!r}, positive {classes and classes[1]!r}": classes,
            f"groups by {_some(self.group_columns)} ({_some(groups)})": groups,
            f"left out {_some(unused)}": unused,
            f"dropped {counted(self._lost, 'row')} with a missing value": self._lost,
            f"filled {counted(self._filled, 'missing value')}": self._filled,
            f"coded {_some(coded)} as {counted(one_hot, 'one-hot feature')}": coded,
            f"{counted(coding.width, 'feature')} in all": True,
        }
        return "; ".join(fact for fact, holds in facts.items() if holds)


def are_measurements(labels: Sequence[str]) -> bool:
    """Whether these distinct labels are numbers, and too many or too fine to be classes."""
    if not all(re.fullmatch(r"[-+]?[\d.,]+(e[-+]\d+)?", label, re.I) for label in labels):
        return False
    return len(labels) > _MOST_LISTED or any(re.search(r"[.,]0*[1-9]", own) for own in labels)


def _place(positive: Label, where: str, classes: list[str]) -> int:
    """A command line takes the quotes off a text, and makes 250.1 of 250.10."""
    name = name_of(positive)
    alike = [own for own in classes if by_value(own.strip("'\"")) == by_value(name)]
    if name in classes and (isinstance(positive, str) or len(alike) < 2):
        return classes.index(name)
    if len(alike) == 1:
        return classes.index(alike[0])
    if alike:
        raise InputError(
            f"problem.positive: {name} could be any of {_some(alike)}; give it as text, which in a "
            f"command is problem.positive=\"'{alike[-1]}'\""
        )
    choices = _some(classes, _MOST_LISTED)
    guess = "".join(f"Did you mean {own}? " for own in get_close_matches(name, classes[:1000], n=1))
    raise InputError(
        f"problem.positive: {where} has no class {name!r}. {guess}The choices are: {choices}"
    )


def _find(key: str, names: Names, columns: Columns) -> list[str]:
    several = [] if names is None else [names] if isinstance(names, str | int) else names
    return list(dict.fromkeys(find_column(key, name, columns) for name in several))


def _refuse_gaps(gaps: dict[str, np.ndarray], columns: Columns) -> None:
    for name, own in gaps.items():
        if own.any():
            rows = int(np.any(list(gaps.values()), 0).sum())
            why = f". The reader {why}" if (why := columns.why_missing(name)) else ""
            raise fault(
                f"problem.data: column {name!r}",
                int(own.argmax()),
                f"is empty or missing ({counted(rows, 'row')} in all); "
                f"give problem.missing=drop or problem.missing=fill{why}",
            )


def _present(cells: Cells, rows: np.ndarray) -> Categories:
    assert isinstance(cells, Categories) and cells.labels is not None
    seen, codes = np.unique(cells.codes[rows], return_inverse=True)
    return Categories([cells.names[at] for at in seen], codes, cells.labels[seen])


def _some(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" * (len(names) > most)
    return ", ".join(map(repr, names[:most])) + more
