"""The named leaderboards: their games, their methods and their budgets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from saddlelab.errors import check_choice
from saddlelab.lab.catalogue import shipped


class Entrant(NamedTuple):
    """A problem or its name, and the keys that differ from its defaults."""

    problem: Any
    keys: dict[str, Any]


def _game(problem: str, *, calls: int = 20_000, instances: bool = True, **keys: Any) -> Entrant:
    run = {"run.calls": calls, "run.instances": instances}
    return Entrant(problem, {f"problem.{key}": value for key, value in keys.items()} | run)


GAMES = {
    "bilinear": _game("quadratic"),
    "ill_conditioned": _game("quadratic", condition=30.0, sigma=0.1),
    "unequal_players": _game("quadratic", curvature=0.3, imbalance=30.0, sigma=0.1),
    "quartic": _game("quartic", dim=10, shift=3.0),
    "finite_sum": _game("finite_sum"),
    "matrix_game": _game("matrix_game", payoff="random"),
    "weak_minty": _game("quadratic", condition=1.0, curvature=-0.1, sigma=0.1),
    "gaussian_gan": _game("gaussian_gan", dim=5),
    "group_dro": _game("group_dro", batch=16, calls=10_000),
    "fair_classifier": _game("fair_classifier", batch=16, calls=10_000),
    "auc": _game("auc", batch=16, calls=10_000),
    # It has no instances to draw, but each seed starts from networks of its own.
    "ring_gan": _game("ring_gan", batch=64, calls=2000, instances=False),
}


class Suite(NamedTuple):
    games: Sequence[str]
    methods: Sequence[str]
    trials: int
    seeds: int

    def chosen(self, key: str, games: str | Sequence[str] | None) -> dict[str, Entrant]:
        """Its own games, unless others are named."""
        titles = [games] if isinstance(games, str) else games or self.games
        for title in titles:
            check_choice(key, title, GAMES)
        return {title: GAMES[title] for title in titles}


def suite_named(key: str, name: str) -> Suite:
    suites = {
        "quick": Suite(
            ("bilinear", "ill_conditioned", "unequal_players", "quartic", "group_dro"),
            ("dseg", "dseg_adaptive", "eg", "gda", "og", "extra_adam"),
            trials=32,
            seeds=2,
        ),
        "full": Suite(
            list(GAMES), sorted({*shipped("optimizer")} - {"custom"}), trials=40, seeds=3
        ),
    }
    check_choice(key, name, suites)
    return suites[name]
