"""The named leaderboards: their games, their methods and their budgets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from saddlelab.core.errors import check_choice
from saddlelab.lab.catalogue import shipped


class SuiteGame(NamedTuple):
    """A problem or its name, and the keys that differ from its defaults."""

    problem: Any
    keys: dict[str, Any]


def _game(problem: str, run: dict[str, Any] | None = None, **keys: Any) -> SuiteGame:
    run = {"calls": 20_000, "instances": True} | (run or {})
    sections = {"problem": keys, "run": run}
    return SuiteGame(
        problem, {f"{s}.{k}": v for s, own in sections.items() for k, v in own.items()}
    )


_TASK = {"calls": 10_000, "brief": True}
# It has no instances to draw, but each seed starts from networks of its own.
_RING = {"calls": 2000, "instances": False, "seeds": 2}
GAMES = {
    "bilinear": _game("quadratic"),
    "ill_conditioned": _game("quadratic", condition=30.0, sigma=0.1),
    "unequal_players": _game("quadratic", curvature=0.3, imbalance=30.0, sigma=0.1),
    "quartic": _game("quartic", dim=10, shift=3.0),
    "finite_sum": _game("finite_sum"),
    "matrix_game": _game("matrix_game", payoff="random"),
    "weak_minty": _game("quadratic", condition=1.0, curvature=-0.1, sigma=0.1),
    "gaussian_gan": _game("gaussian_gan", dim=5),
    "group_dro": _game("group_dro", _TASK, batch=16),
    "fair_classifier": _game("fair_classifier", _TASK, batch=16),
    "auc": _game("auc", _TASK, batch=16),
    "ring_gan": _game("ring_gan", _RING, batch=64),
}


class Suite(NamedTuple):
    games: Sequence[str]
    methods: Sequence[str]
    trials: int
    seeds: int

    def chosen(self, key: str, games: str | Sequence[str] | None) -> dict[str, SuiteGame]:
        """Its own games, unless others are named."""
        titles = [games] if isinstance(games, str) else games or self.games
        for title in titles:
            check_choice(key, title, GAMES)
        return {title: GAMES[title] for title in titles}


def suite_named(key: str, name: str) -> Suite:
    games = ("bilinear", "ill_conditioned", "unequal_players", "quartic")
    methods = ("dseg", "dseg_adaptive", "eg", "gda", "og", "extra_adam")
    every_method = sorted(shipped("optimizer").keys() - {"custom"})
    suites = {
        "quick": Suite(games, methods, trials=32, seeds=2),
        "full": Suite(list(GAMES), every_method, trials=48, seeds=3),
    }
    check_choice(key, name, suites)
    return suites[name]
