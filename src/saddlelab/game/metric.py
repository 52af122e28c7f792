"""A user's metric, with what tuning and figures need to know of it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from saddlelab.core.errors import InputError


@dataclass(frozen=True)
class Metric:
    """A number to follow: `function(*players)` gives it, in eval mode and on fixed random numbers.

    Searches and leaderboards follow `higher_is_better`. `log` is for a positive metric whose ratios
    matter, such as an error that tends to 0. It gets a log axis and a slope, and is tuned on its
    logarithm. Metrics are quickest if they return a tensor.

    A bare function works too. It is taken for an error, unless its name ends in a word such as
    `accuracy`, `auc` or `f1`. A search prints which way it assumed.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    higher_is_better: bool
    log: bool = False

    def __post_init__(self) -> None:
        flags = (self.higher_is_better, self.log)
        if not callable(self.function) or not all(isinstance(flag, bool) for flag in flags):
            raise InputError("Metric: must be like Metric(function, higher_is_better=True)")
