"""What a user's own loop logs, and the curves that it makes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError, check_number

Entries = dict[str, dict[int, float]]  # one seed's: metric → step → value


class Ended(BaseException):
    """Leaves the user's function through `log`, even past an `except Exception`."""


class Logbook:
    """The `log` that the function is given. It tells `heard` of each call's step and values."""

    def __init__(self, heard: Callable[[int, dict[str, float]], None]) -> None:
        self.entries: Entries = {}
        self._heard = heard

    def __call__(self, step: Any, named: Mapping[str, Any] = {}, /, **values: Any) -> None:
        if not isinstance(named, Mapping):
            raise InputError("log: give each value a name, as in log(step, loss=…)")
        values |= {str(name): own for name, own in named.items()}
        check_number("log: the step", step := _number("the step", step), at_least=0, whole=True)
        step, numbers = int(step), {name: _number(name, own) for name, own in values.items()}
        for name, number in numbers.items():
            curve = self.entries.setdefault(name, {})
            if step < (last := next(reversed(curve), 0)):
                raise InputError(
                    f"log: {name} was logged at step {step} after step {last}. "
                    "Count the steps from the start of the run"
                )
            curve[step] = number
        self._heard(step, numbers)


def _number(name: str, value: Any) -> float:
    try:
        if not isinstance(value, str):
            return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"log: {name} must be one number, not {str(value)[:60]!r}")


def curves_of(seeds: Sequence[Entries]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Every step that was logged, and each metric as `[seeds, steps]`.

    Metrics may be logged at different steps, and seeds may stop early. So a value holds until the
    next one, and a curve is NaN before its first.
    """
    steps = np.array(sorted({step for own in seeds for curve in own.values() for step in curve}))

    def held(curve: Mapping[int, float]) -> np.ndarray:
        values = np.array([math.nan, *curve.values()])
        values[np.isinf(values)] = math.nan
        return values[np.searchsorted(list(curve), steps, "right")]

    names = dict.fromkeys(name for own in seeds for name in own)
    return steps, {name: np.array([held(own.get(name, {})) for own in seeds]) for name in names}
