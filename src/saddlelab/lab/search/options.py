"""How a search is run. On the command line these are the `hydra.sweeper.*` keys."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from saddlelab.core.errors import check_choice, check_number

Direction = Literal["minimize", "maximize"]


class Sampler(NamedTuple):
    settings: dict[str, Any]  # the dotted name of its class, as `_target_`, and its arguments
    make: Callable[..., Any]  # takes further arguments: the seed, and a grid's `search_space`


class Drawing(NamedTuple):
    """A user's function, which draws settings from an Optuna trial."""

    function: Callable[[Any], object]
    code: str  # a hash


@dataclass(frozen=True, kw_only=True)
class Options:
    sampler: Sampler
    direction: Direction | None = None
    storage: str | None = None
    study_name: str | None = None
    n_trials: int = 160
    n_jobs: int = 8
    max_failure_rate: float = 0.0
    custom_search_space: Drawing | None = None
    prune: bool = True
    searches: int = 3  # of a leaderboard's, for each method; their spread is the luck of the search
    prefix: str = ""  # of these keys, in messages

    def __post_init__(self) -> None:
        check_choice(f"{self.prefix}direction", self.direction or "minimize", get_args(Direction))
        check_number(f"{self.prefix}n_trials", self.n_trials, at_least=1)
        check_number(f"{self.prefix}searches", self.searches, at_least=1, at_most=100, whole=True)
        check_number(f"{self.prefix}n_jobs", self.n_jobs, at_least=1)
        check_number(f"{self.prefix}max_failure_rate", self.max_failure_rate, at_least=0, at_most=1)
