"""The named leaderboards: their games, their methods and their budgets."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from saddlelab.core.errors import check_choice
from saddlelab.lab.catalogue import shipped

TRIALS, SEEDS = 192, 3  # the same in every suite, so that they share their stored rivals
STANDINGS = ("last", "best", "untuned")


class SuiteGame(NamedTuple):
    """A problem or its name, and the keys that differ from its defaults."""

    problem: Any
    keys: dict[str, Any]
    trials: int | None = None  # in place of `TRIALS`, where they are costly


def _game(
    problem: str, more: Mapping[str, Any] = {}, trials: int | None = None, **keys: Any
) -> SuiteGame:
    usual = {"run.calls": 20_000, "run.instances": True, "run.brief": True}
    return SuiteGame(
        problem, {f"problem.{k}": v for k, v in keys.items()} | usual | {**more}, trials
    )


_TASK = {"run.calls": 10_000}
_PENALISED = {"constraints.min": "l1", "constraints.min_weight": 0.2, "constraints.max": "box"}
# These two have no instances to draw. Each seed of the GAN starts from networks of its own.
_RING = {"run.calls": 2000, "run.instances": False, "run.seeds": 1, "run.compile": False}
_LEDUC = {"run.calls": 500, "run.instances": False, "run.seeds": 1}
_RANKED = {
    "bilinear": _game("quadratic"),
    "ill_conditioned": _game("quadratic", condition=30.0, sigma=0.1),
    "unequal_players": _game("quadratic", curvature=0.3, imbalance=30.0, sigma=0.1),
    "quartic": _game("quartic", dim=10, shift=3.0),
    "finite_sum": _game("finite_sum", trials=96),
    "matrix_game": _game("matrix_game", trials=96, payoff="random"),
    "weak_minty": _game("quadratic", condition=1.0, curvature=-0.1, sigma=0.1),
    "heavy_tails": _game("quadratic", trials=96, curvature=0.3, noise="student_t", df=1.5),
    "composite": _game("quadratic", _PENALISED, trials=96, condition=5.0, sigma=0.1),
    "gaussian_gan": _game("gaussian_gan", trials=96, dim=5),
    "leduc": _game("game_tree", _LEDUC, trials=24, sampling="external", batch=32),
}
# Nearly all methods tie on these.
_UNRANKED = {
    name: _game(name, _TASK, 32, batch=16) for name in ("group_dro", "fair_classifier", "auc")
}
# No suite has the GAN, on which one method takes minutes to tune even roughly.
GAMES = _RANKED | {"ring_gan": _game("ring_gan", _RING, trials=24, batch=64)} | _UNRANKED


class Suite(NamedTuple):
    games: Sequence[str]
    methods: Sequence[str]  # which run if they are not stored; any other joins only if it is

    def chosen(self, key: str, games: str | Sequence[str] | None) -> dict[str, SuiteGame]:
        """Its own games, unless others are named."""
        titles = [games] if isinstance(games, str) else games or self.games
        for title in titles:
            check_choice(key, title, GAMES)
        return {title: GAMES[title] for title in titles}


def usual_trials(suite: bool) -> int:
    return TRIALS if suite else 32


def every_method() -> list[str]:
    return sorted(shipped("optimizer").keys() - {"custom"})


def suite_named(key: str, name: str) -> Suite:
    games = ("bilinear", "ill_conditioned", "unequal_players", "quartic")
    methods = ("dseg", "dseg_adaptive", "eg", "gda", "og", "extra_adam")
    suites = {"quick": Suite(games, methods), "full": Suite(list(_RANKED), every_method())}
    check_choice(key, name, suites)
    return suites[name]
