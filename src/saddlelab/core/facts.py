"""What a problem knows of itself. A costly fact is worked out when it is first read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor


class Lazy:
    """Stands for `function(*arguments)`. Unlike a lambda, it can be pickled."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    @cached_property
    def value(self) -> Any:
        return self._function(*self._arguments)

    def on_device(self, *_: Any) -> Lazy:
        """Facts stay where they are, in full precision."""
        return self


def lazy(function: Callable[..., Any], *arguments: Any) -> Any:
    return Lazy(function, *arguments)


@dataclass(frozen=True, eq=False)
class Facts:
    """The constants of the paper's assumptions, and more; None where the problem does not know."""

    beta: float | None = None  # Lipschitz constant
    tau: float | None = None  # |V(x)| >= tau * dist(x, solutions)
    variance: float | None = None  # the theorems' σ², summed over coordinates
    kappa: float = 0.0
    moments: float = math.inf  # the noise's moments are finite below this order
    monotone: bool = False
    locally_stable: bool = False  # ⟨V(x), x − x*⟩ ≥ 0 near `solution`, if not monotone
    constrained: bool = False
    affine: bool = False
    lipschitz_everywhere: bool = True  # if not, beta holds on the ball through the start
    lipschitz: float | None = field(default=None, repr=False)  # a guess, where there is no beta
    radius2: float = field(default=1.0, repr=False)  # a size of |x|² that a sane run may reach
    solution: Tensor | None = field(default=None, repr=False)  # one of them
    spectrum: Any = field(default=None, repr=False)  # of an affine field with additive noise

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value.value if isinstance(value, Lazy) else value

    def but(self, **changes: Any) -> Facts:
        """As `dataclasses.replace`, which would work out every fact."""
        return Facts(**vars(self) | changes)

    def on_device(self, *_: Any) -> Facts:
        return self
