"""What a user may state about a file, in place of a reader's guesses."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from saddlelab.core.errors import InputError, check_number

# A shell and Hydra each have their own use for most of these characters.
_CHARACTERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|", "point": "."}


@dataclass(frozen=True)
class Options:
    """None leaves it to a guess. `read_table` describes them."""

    header: bool | None = None
    index: bool | None = None
    sep: str | None = None
    decimal: str | None = None
    missing_values: Any = None  # becomes a tuple of texts
    skip: int = 0

    def __post_init__(self) -> None:
        for key in ("header", "index"):
            if not isinstance(value := getattr(self, key), bool | None):
                hint = "; skip=N leaves out the lines above it" * (key == "header")
                raise InputError(f"{key}: must be true or false, not {value!r}{hint}")
        sep, decimal = map(_character, (self.sep, self.decimal))
        if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n'):
            names = "comma, semicolon, tab, space or bar"
            raise InputError(f"sep: must be one ASCII character, or {names}, not {self.sep!r}")
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal: must be point or comma, not {self.decimal!r}")
        check_number("skip", self.skip, at_least=0, whole=True)
        markers = None if self.missing_values is None else _markers(self.missing_values)
        vars(self).update(sep=sep, decimal=decimal, missing_values=markers, skip=int(self.skip))


KEYS = tuple(key.name for key in fields(Options))


def spelled(value: bool | str) -> str:
    """As it is typed in a command."""
    names = {character: name for name, character in _CHARACTERS.items()}
    return str(value).lower() if isinstance(value, bool) else names.get(value, value)


def _character(given: Any) -> str | None:
    return None if given is None else _CHARACTERS.get(str(given), str(given).replace(r"\t", "\t"))


def _markers(given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | dict)
    markers = list(given) if several else [given]
    if not all(isinstance(marker, str | Real) for marker in markers):
        raise InputError(f"missing_values: must be a list of texts and numbers, not {given!r}")
    return tuple(str(marker).strip() for marker in markers)
