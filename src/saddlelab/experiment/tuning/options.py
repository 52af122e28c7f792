"""The `hydra.sweeper.*` keys of a search."""

from dataclasses import dataclass, field
from typing import Any, Literal

from saddlelab.errors import check_number

Direction = Literal["minimize", "maximize"]


@dataclass(frozen=True)
class Options:
    sampler: dict[str, Any] = field(default_factory=dict)
    direction: Direction | None = None
    storage: str | None = None
    study_name: str | None = None
    n_trials: int = 160
    n_jobs: int = 8
    max_failure_rate: float = 0.0
    params: dict[str, Any] | None = None
    custom_search_space: str | None = None
    prune: bool = True

    def __post_init__(self) -> None:
        check_number("hydra.sweeper.n_trials", self.n_trials, at_least=1)
        check_number("hydra.sweeper.n_jobs", self.n_jobs, at_least=1)
        check_number("hydra.sweeper.max_failure_rate", self.max_failure_rate, at_least=0, at_most=1)
