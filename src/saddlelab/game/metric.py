"""A user's metric, with what tuning and figures need to know of it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from saddlelab.core.errors import InputError


@dataclass(frozen=True)
class Metric:
    """`function(*players)` gives one number.

    `log` is for a positive one whose ratios matter, such as an error that tends to 0.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    higher_is_better: bool
    log: bool = False

    def __post_init__(self) -> None:
        flags = (self.higher_is_better, self.log)
        if not callable(self.function) or not all(isinstance(flag, bool) for flag in flags):
            raise InputError("Metric: must be like Metric(function, higher_is_better=True)")
