"""The first player's payoffs in a constant-sum game from Gambit's .nfg format."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.limits import check_text_shape
from saddlelab.data.readers.numerals import to_float

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}]|[^\s{},]+', re.S)


def read_nfg(text: Text) -> tuple[np.ndarray, list[str], list[str]]:
    """The payoffs, and the labels of the rows and of the columns if they have any."""
    if counts := re.search(r'"\s*\}\s*\{\s*(\d+)\s+(\d+)\s*\}', text.start):
        check_text_shape(text.name, [int(count) for count in counts.groups()])
    name, items = text.name, _items(match[0] for match in _TOKEN.finditer(text.whole()))
    groups = (item for item in items if isinstance(item, list))
    players, strategies = next(groups, None), next(groups, None)
    if not players or not strategies:
        raise InputError(f"{name} does not list its players and strategies, as an .nfg file does")
    if len(players) != 2 or len(strategies) != 2:
        count = len(players) if len(players) != 2 else len(strategies)
        raise InputError(f"{name} is a game of {count} players; only two-player games are read")
    labels = [[_unquoted(s) for s in own] if isinstance(own, list) else [] for own in strategies]
    shape = [len(own) if isinstance(own, list) else int(own) for own in strategies]
    check_text_shape(name, shape)
    rest = [item for item in items if isinstance(item, list) or not item.startswith('"')]
    if rest and isinstance(rest[0], list):
        outcomes = [["0", "0"], *(outcome[1:] for outcome in rest[0])]
        if any(len(outcome) != 2 for outcome in outcomes):
            raise InputError(f"{name} has an outcome that is not a name and two payoffs")
        for number in rest[1:]:
            if not number.isdigit() or int(number) >= len(outcomes):
                raise InputError(f"{name} refers to outcome {number[:20]}, which it does not list")
        rest = [payoff for number in rest[1:] for payoff in outcomes[int(number)]]
    if len(rest) != 2 * shape[0] * shape[1]:
        raise InputError(
            f"{name} has {len(rest)} payoffs; {shape[0]}×{shape[1]} strategies need "
            f"{2 * shape[0] * shape[1]}, written with decimal points"
        )
    numbers = list(map(to_float, rest))
    if None in numbers:
        raise InputError(f"{name} has the payoff {rest[numbers.index(None)][:40]!r}, not a number")
    # The first player's strategy changes fastest.
    first, second = np.array(numbers, float).reshape(shape[1], shape[0], 2).T
    sums, rounding = first + second, 1e-14 * (np.abs(first) + np.abs(second))
    for row, column in np.argwhere(np.abs(sums - sums[0, 0]) > rounding + rounding[0, 0])[:1]:
        raise InputError(
            f"{name} is not a constant-sum game: the payoffs add up to {sums[0, 0]:.15g} at "
            f"strategies (1, 1), but to {sums[row, column]:.15g} at ({row + 1}, {column + 1}). "
            "Only games in which one player's gain is the other's loss can be solved"
        )
    return first, labels[0], labels[1]


def _items(tokens: Iterator[str]) -> Iterator[Any]:
    """The tokens up to a closing brace, with a list for each group in braces."""
    for token in tokens:
        if token == "}":
            return
        yield list(_items(tokens)) if token == "{" else token


def _unquoted(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token.removeprefix('"').removesuffix('"'))
