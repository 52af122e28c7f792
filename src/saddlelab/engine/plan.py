"""How long to run, on which seeds, and when to measure. These are the `run.*` keys."""

from dataclasses import dataclass

import numpy as np
import torch

from saddlelab.core.errors import InputError, check_choice, check_number

_RECORDS = 200
_RECORDS_OF_A_PATH = 2000
_MOST_RECORDS = 100_000
_THINNING, _LATE_RECORDS = 8, 25


@dataclass(frozen=True)
class Plan:
    steps: int = 100_000
    seeds: int = 10
    seed: int = 0
    dtype: str | None = "float64"  # None is the problem's own
    device: str | None = None  # None is where the problem is
    mode: str = "sample"
    output: str | None = None
    metric: str | None = None
    compile: bool | None = None
    calls: int | None = None  # a budget that takes the place of `steps`, which is then a forecast
    record_every: int | None = None  # None records at log-spaced steps
    path: bool = False  # whether to keep the points too, at each recorded step
    brief: bool = False  # whether to thin the records, except for those of the last quarter
    instances: bool = False  # whether each seed has a problem of its own
    tol: float | None = None  # at which a seed stops; `steps` or `calls` is then a cap
    start: str | None = None  # an earlier result, at whose last points the seeds start

    def __post_init__(self) -> None:
        for key, least in (("steps", 1), ("seeds", 1), ("seed", 0)):
            value = getattr(self, key)
            check_number(f"run.{key}", value, at_least=least, at_most=10**15, whole=True)
            object.__setattr__(self, key, int(value))
        for key in ("calls", "record_every"):
            if (value := getattr(self, key)) is not None:
                check_number(f"run.{key}", value, at_least=1, at_most=10**15, whole=True)
                object.__setattr__(self, key, int(value))
        for key in ("path", "brief", "instances"):
            if not isinstance(value := getattr(self, key), bool):
                raise InputError(f"run.{key}: must be true or false, not {value!r}")
        if self.tol is not None:
            check_number("run.tol", self.tol, above=0, below=1e100)
            object.__setattr__(self, "tol", float(self.tol))
        for key in ("tol", "start"):
            if getattr(self, key) and self.mode == "exact":
                raise InputError(f"run.{key}: needs seeds, and run.mode=exact has none")
        if self.instances and self.mode == "exact":
            raise InputError("run.instances: needs seeds, and run.mode=exact has none")
        check_choice("run.dtype", self.dtype or "float64", ("float64", "float32"))
        check_choice("run.mode", self.mode, ("sample", "exact"))
        if self.mode == "exact":  # an expectation is one curve, whatever the seeds
            object.__setattr__(self, "seeds", 1)
            object.__setattr__(self, "seed", 0)
        if not isinstance(self.compile, bool | None):
            raise InputError(f"run.compile: must be true, false or unset, not {self.compile!r}")

    @property
    def torch_dtype(self) -> torch.dtype:
        return getattr(torch, self.dtype or "float64")

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seed, self.seed + self.seeds))

    def wants_compiling(self, repays: bool) -> bool:
        # float32 cannot count steps beyond 2**24, and compiled code holds t in the run's dtype.
        countable = self.dtype == "float64" or self.steps < 2**24
        return countable and (repays if self.compile is None else self.compile)

    def record_steps(self) -> list[int]:
        steps = self._all_record_steps()
        if not self.brief:
            return steps
        return [t for at, t in enumerate(steps) if at % _THINNING == 0 or t >= 0.75 * self.steps]

    def record_after(self, step: int) -> int:
        """Beyond `steps`, for a budget that lasts longer than was expected."""
        return step + (self.record_every or -(-step // _LATE_RECORDS))

    def _all_record_steps(self) -> list[int]:
        """0 and the last, and between them even steps or else about 200 log-spaced ones."""
        if self.record_every or self.path:  # a path at log-spaced steps would be a scribble
            every = self.record_every or -(-self.steps // _RECORDS_OF_A_PATH)
            if self.steps > every * _MOST_RECORDS:
                raise InputError(
                    f"run.record_every: a run keeps at most {_MOST_RECORDS:,} records, so for "
                    f"{self.steps:,} steps it must be at least {-(-self.steps // _MOST_RECORDS)}"
                )
            return [*range(0, self.steps, every), self.steps]
        fixed = {0, self.steps, *(10**power for power in range(len(str(self.steps))))}
        count = _RECORDS
        while True:
            steps = fixed | set(np.geomspace(1, self.steps, count).round().astype(int).tolist())
            if len(steps) >= min(_RECORDS, self.steps + 1):
                return sorted(steps)
            count += count // 20
