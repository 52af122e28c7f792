"""From the `hydra.sweeper` keys and the overrides to a search's or a leaderboard's arguments."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

from hydra.types import HydraContext
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from saddlelab.cli.arguments import parse
from saddlelab.cli.compose import Composer, expand
from saddlelab.core.errors import InputError
from saddlelab.lab.build import make_optimizer, make_problem
from saddlelab.lab.job import Request, all_valid, differences
from saddlelab.lab.process import environment
from saddlelab.lab.ranking.pair import Pair
from saddlelab.lab.ranking.suites import SEEDS, suite_named
from saddlelab.lab.schema import typed
from saddlelab.lab.search.options import Drawing, Options, Sampler
from saddlelab.lab.user_code import blaming_user_code, load

_SAMPLERS = ("optuna.samplers.*", "hydra_plugins.hydra_optuna_sweeper.*")


def options_of(master: DictConfig, base: Request, **defaults: Any) -> Options:
    given: Any = OmegaConf.to_container(master.hydra.sweeper, resolve=True, enum_to_str=True)
    settings, name = given.pop("sampler"), given.pop("custom_search_space")
    for key in ("_target_", "params", "suite", "games"):
        given.pop(key, None)
    given |= {key: value for key, value in defaults.items() if given[key] is None}
    set_keys = {key: value for key, value in settings.items() if value is not None}

    @cache
    def maker() -> Any:
        return instantiate(set_keys | {"_partial_": True}, _execution_whitelist_=_SAMPLERS)

    def make(**more: Any) -> Any:
        return maker()(**more)

    options = typed("hydra.sweeper", Options, given | {"sampler": Sampler(settings, make)})
    drawing = _drawing(name, base) if name else None
    return options(custom_search_space=drawing, prefix="hydra.sweeper.")


def _drawing(name: str, base: Request) -> Drawing:
    name = name if ":" in name else ":".join(name.rsplit(".", 1))
    with blaming_user_code():
        function, code = load("hydra.sweeper.custom_search_space", name, base.home)
    return Drawing(partial(function, OmegaConf.create(base.config)), f"{name} {code}")


def split_overrides(params: Any, arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The ranges by key, and the overrides that fix a value. For each key the last one counts."""
    overrides = [*(f"{key}={value}" for key, value in (params or {}).items()), *arguments]
    latest = {override.key_or_group: override for override in parse(overrides)}
    ranges = {k: o.input_line.partition("=")[2] for k, o in latest.items() if o.is_sweep_override()}
    return ranges, [override.input_line for key, override in latest.items() if key not in ranges]


def suite_pairs(
    sweeper: DictConfig, arguments: list[str], context: HydraContext, composer: Composer
) -> list[Pair]:
    """The user's overrides outrank the suite's, and their problems take the place of its games."""
    suite = suite_named("hydra.sweeper.suite", sweeper.suite)
    given = {override.key_or_group for override in parse(arguments)}
    methods = [*suite.methods, *["custom"] * ("optimizer.factory" in given)]
    shared = {"optimizer": ",".join(methods), "run.seeds": SEEDS}
    if "problem" in given:
        if sweeper.games:
            raise InputError("hydra.sweeper.games: give these or problem=, not both")
        return pairs_of(expand(shared, None, arguments, context), composer)
    pairs = []
    for title, game in suite.chosen("hydra.sweeper.games", sweeper.games).items():
        grid = expand({"problem": game.problem} | shared | game.keys, None, arguments, context)
        trials = game.trials if sweeper.n_trials is None else None
        pairs += [pair._replace(trials=trials) for pair in pairs_of(grid, composer, title)]
    return pairs


def pairs_of(grid: Sequence[Sequence[str]], composer: Composer, title: str = "") -> list[Pair]:
    """A problem or a method is labelled by its name, and by the overrides that tell it apart."""

    def names(overrides: Sequence[str]) -> tuple[str, str]:
        request = composer.request(overrides, 0)
        with environment(request.env), blaming_user_code():
            return title or make_problem(request)[0].name, make_optimizer(request)[0].name

    def labels(own: Sequence[str], *sections: str) -> list[str]:
        typed = [dict(text.lstrip("+").partition("=")[::2] for text in job) for job in grid]
        chosen = [{k: v for k, v in job.items() if k.startswith(sections)} for job in typed]
        return list(map(str.__add__, own, differences(own, chosen)))

    named = all_valid([(" ".join(job), partial(names, job)) for job in grid])
    problems = labels([problem for problem, _ in named], "problem", "constraints")
    methods = labels([method for _, method in named], "optimizer", "schedule", "run")
    return list(map(Pair, problems, methods, map(composer.source, grid)))
