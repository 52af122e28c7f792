"""`Loop`: a user's own training function, as a problem."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from saddlelab.core.errors import InputError, check_number

NO_OPTIMIZER = "problem: a Loop takes its own steps, so no optimizer can be tried on it"
_TAKEN = ("name", "factory", "field_scale")  # among the `problem.*` keys


@dataclass(frozen=True, eq=False)
class Loop:
    """Your own training function, as a problem for `solve`, `compare`, `tune` and the commands.

    `train(seed, log, **settings)` runs once for each seed, after the global generators of torch,
    NumPy and Python have been seeded with it. It calls `log(step, name=value, …)` whenever it has
    numbers to record. Its other arguments are its settings, which become the `problem.*` keys.

    A run is scored by the last value that it logs for `metric`, averaged over the seeds. Without
    `higher_is_better`, the direction is guessed from the metric's name, and a search says so.

    `at_most` and `at_least` bound other metrics, as in `at_most={"gap": 0.05}`. A search then
    takes the best trial among those whose last values, averaged over the seeds, meet the bounds.
    """

    train: Callable[..., object]
    _: KW_ONLY
    metric: str = "loss"
    higher_is_better: bool | None = None
    at_most: Mapping[str, float] = field(default_factory=dict)
    at_least: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(self.train) or len(self._given_by_us) < 2:
            raise InputError("Loop: needs a function like train(seed, log, lr=0.01)")
        if not isinstance(self.metric, str):
            raise InputError(f"Loop: metric must be a name that is logged, not {self.metric!r}")
        if not isinstance(self.higher_is_better, bool | None):
            raise InputError("Loop: higher_is_better must be True or False")
        for key, bounds in (("at_most", self.at_most), ("at_least", self.at_least)):
            if not isinstance(bounds, Mapping):
                raise InputError(f"Loop: {key} must be a dict, such as {{'gap': 0.05}}")
            for name, bound in bounds.items():
                check_number(f"Loop: {key}[{name!r}]", bound)
        for key in self.settings.keys() & _TAKEN:
            raise InputError(f"Loop: problem.{key} is saddlelab's own key, so rename that argument")

    @property
    def name(self) -> str:
        """That of the function."""
        inner = getattr(self.train, "func", self.train)
        return getattr(inner, "__name__", type(inner).__name__).strip("<>")

    @property
    def settings(self) -> dict[str, inspect.Parameter]:
        """The function's arguments besides the seed and the log."""
        return {k: v for k, v in self._parameters.items() if k not in self._given_by_us}

    @property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        found = inspect.signature(self.train).parameters.items()
        return {k: p for k, p in found if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}

    @property
    def _given_by_us(self) -> list[str]:
        names = list(self._parameters)
        return ["seed", "log"] if {"seed", "log"} <= {*names} else names[:2]

    def __call__(self, seed: int, log: Callable[..., None], /, **settings: Any) -> None:
        self.train(**dict(zip(self._given_by_us, (seed, log), strict=True)), **settings)
