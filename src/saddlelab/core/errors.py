"""The error that users see, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from pathlib import Path

NO_PLAYERS = "this problem has just one; for problem=affine, problem.split makes two"


class InputError(ValueError):
    """Something the user can put right. The message names the key or file, and the cause."""


class Declined(InputError):
    """A method does not apply to a problem."""


class Refusal(Exception):
    """A fast route might give other numbers than the reference, so the next route takes over."""

    @property
    def because(self) -> str:
        return f"because of {self}"


def first_line(error: Exception) -> str:
    return (str(error).strip() or repr(error)).split(". ")[0].splitlines()[0][:160]


def check_number(
    key: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    whole: bool = False,
) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key}: must be a finite number, not {value!r}")
    number = float(value)
    if whole and not number.is_integer():
        raise InputError(f"{key}: must be a whole number, not {value}")
    for broken, rule in (
        (above is not None and number <= above, f"above {above}"),
        (at_least is not None and number < at_least, f"at least {at_least}"),
        (below is not None and number >= below, f"below {below}"),
        (at_most is not None and number > at_most, f"at most {at_most}"),
    ):
        if broken:
            raise InputError(f"{key}: must be {rule}, not {value}")


def check_choice(key: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        raise InputError(f"{key}: unknown value {value!r}. {suggest(str(value), known)}")


def suggest(word: str, choices: Iterable[str]) -> str:
    known = sorted(choices)
    close = difflib.get_close_matches(word, known, n=1)
    guess = f"Did you mean {close[0]}? " if close else ""
    return f"{guess}The choices are: {', '.join(known)}"


def located(function: object) -> str:
    """A function as the subject of a message: its file, its line and its name."""
    code = getattr(function, "__code__", None)
    if code is None:
        return repr(function)
    return f"{Path(code.co_filename).name}, line {code.co_firstlineno}: {code.co_name}"


def printable(text: str) -> str:
    """A user's text on one line, with nothing that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
