"""Reads a range in the syntax of Hydra's Optuna sweeper, such as `tag(log, interval(0.1, 1))`."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import yaml
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.S)
_KEYWORD = re.compile(r"(\w+)\s*=(.*)", re.S)
_PIECE = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|\\.|.""", re.S)
_QUOTED_WORD = re.compile(r"""(['"])([\w./-]+)\1""")
_CASTS = {"int": int, "float": float, "str": str, "bool": bool}


@dataclass(frozen=True)
class Interval:
    """It becomes a distribution once the value that it varies is known."""

    start: float
    end: float
    tags: frozenset[str] = frozenset()  # `log` and `relative` have a meaning
    whole: bool = False


Range = Interval | BaseDistribution


def parse(text: str) -> Any:
    """A `Range`, or a single value. A list, null or text that needs quotes stays as written."""
    if len(parts := _split(text)) > 1:
        return _choice(*map(parse, parts))
    text = text.strip()
    if not (call := _CALL.fullmatch(text)):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(text)
        if (word := _QUOTED_WORD.fullmatch(text)) and parse(word[2]) == word[2] != "null":
            return word[2]
        bare = re.sub(r",\s+", ",", text) if text.startswith("[") else text
        return {"true": True, "false": False}.get(text.lower(), bare)
    name, arguments, keywords = call[1], [], {}
    for part in _split(call[2]):
        if keyword := _KEYWORD.fullmatch(part.strip()):
            keywords[keyword[1]] = parse(keyword[2])
        else:
            arguments.append(parse(part))
    try:
        if name in _CASTS:
            return _cast(_CASTS[name], _one(*arguments, *keywords.values()))
        return _FUNCTIONS[name](*arguments, **keywords)
    except (KeyError, TypeError, ArithmeticError):
        raise ValueError("is not a range, such as interval(0, 1)") from None


def meaning(value: Any) -> Any:
    """Of a choice that stayed as it was written."""
    written = isinstance(value, str) and (value == "null" or value.startswith(tuple("[{'\"")))
    return yaml.safe_load(value) if written else value


def values_of(spread: Any) -> Sequence[Any] | None:
    """None if it is continuous."""
    if isinstance(spread, CategoricalDistribution):
        return spread.choices
    if isinstance(spread, IntDistribution):
        return range(spread.low, spread.high + 1, spread.step)
    if not spread.step:
        return [spread.low] if spread.single() else None
    low, high, step = (Decimal(str(end)) for end in (spread.low, spread.high, spread.step))
    return [float(low + index * step) for index in range(int((high - low) / step) + 1)]


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _choice(*values: Any) -> CategoricalDistribution:
    if any(isinstance(value, Range) or value == "" for value in values):
        raise ValueError("a choice takes single values")
    return CategoricalDistribution(values)


def _one(*given: Any) -> Any:
    return given[0] if len(given) == 1 else _choice(*given)


def _steps(start: Any, stop: Any = None, step: Any = 1) -> BaseDistribution:
    """Python's `range`, also for fractions."""
    ends = (0, start, step) if stop is None else (start, stop, step)
    first, last, stride = (Decimal(str(end)) for end in ends)
    if (count := math.ceil((last - first) / stride)) < 1:
        raise ValueError("has no values")
    low, high = sorted((first, first + (count - 1) * stride))
    if all(isinstance(end, int) for end in ends):
        return IntDistribution(int(low), int(high), step=int(abs(stride)))
    return FloatDistribution(float(low), float(high), step=float(abs(stride)))


def _tag(*words: Any, sweep: Any = None) -> Range:
    *tags, sweep = words if sweep is None else (*words, sweep)
    if not isinstance(sweep, Range):
        raise TypeError
    plain = frozenset(map(meaning, tags))
    return replace(sweep, tags=sweep.tags | plain) if isinstance(sweep, Interval) else sweep


def _cast(kind: type, given: Any) -> Any:
    if isinstance(given, Interval):
        return replace(given, whole=kind is int)
    if isinstance(given, BaseDistribution):
        return _choice(*dict.fromkeys(kind(meaning(value)) for value in values_of(given) or ()))
    return kind(meaning(given))


def _sort(*given: Any, reverse: bool = False, **named: Any) -> Any:
    sweep = _one(*given, *named.values())
    if isinstance(sweep, CategoricalDistribution):
        return _choice(*sorted(sweep.choices, reverse=reverse))  # type: ignore[type-var]
    return sweep


_FUNCTIONS: dict[str, Any] = {
    "interval": lambda start, end: Interval(float(start), float(end)),
    "range": _steps,
    "choice": _choice,
    "tag": _tag,
    "sort": _sort,
    "shuffle": lambda *given, **named: _one(*given, *named.values()),  # a sampler has its own order
}
