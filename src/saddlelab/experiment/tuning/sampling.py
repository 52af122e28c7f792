"""Proposes trials. Each depends only on its number and the trials before it, not on restarts."""

from __future__ import annotations

import pkgutil
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import optuna
from hydra.utils import instantiate
from hydra_plugins.hydra_optuna_sweeper._impl import OptunaSweeperImpl
from omegaconf import OmegaConf
from optuna.trial import FrozenTrial

from saddlelab.errors import InputError
from saddlelab.experiment.tuning.options import Direction, Options
from saddlelab.experiment.tuning.space import Space
from saddlelab.tracking.location import root_cause

_WHITELIST = ("optuna.samplers.*", "hydra_plugins.hydra_optuna_sweeper.*")


class Proposer:
    def __init__(
        self, options: Options, direction: Direction, space: Space, config: dict[str, Any]
    ) -> None:
        self._direction, self._space, self._config = direction, space, config
        self._settings = {k: v for k, v in options.sampler.items() if v is not None}
        self._kind = self._settings["_target_"].rpartition(".")[2]
        self.budget = options.n_trials
        try:
            self._grid: dict[str, Any] = {}
            if self._kind == "GridSampler":
                values = OptunaSweeperImpl._to_grid_sampler_choices
                self._grid = {key: values(spread) for key, spread in space.distributions.items()}
                # The whole grid, after the configured values.
                size = int(np.prod([len(choices) for choices in self._grid.values()]))
                self.budget = min(self.budget, 1 + size)
            self._sampler(0)
            name = options.custom_search_space
            self._extend = pkgutil.resolve_name(name) if name else None
        except Exception as error:
            raise InputError(f"hydra.sweeper: {root_cause(error)}") from None

    def _sampler(self, number: int) -> optuna.samplers.BaseSampler:
        seed = self._settings.get("seed", 0)
        if self._kind not in ("GridSampler", "QMCSampler"):  # whose seed orders one fixed list
            seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0] >> 1)
        with warnings.catch_warnings(action="ignore"):  # of options that are experimental
            made = instantiate(self._settings | {"seed": seed}, _execution_whitelist_=_WHITELIST)
            return made(self._grid) if self._grid else made

    def propose(self, history: Sequence[FrozenTrial], count: int) -> list[FrozenTrial]:
        """Sampled in memory, so that each can then be stored whole, in one transaction."""
        mirror = optuna.create_study(direction=self._direction)
        mirror.add_trials(history)
        if not history:
            mirror.enqueue_trial(self._space.start)
        for number in range(len(history), len(history) + count):
            mirror.sampler = self._sampler(number)
            with warnings.catch_warnings(action="ignore"):
                trial = mirror.ask(self._space.distributions)
            if self._extend:
                self._extend(OmegaConf.create(self._config), trial)
        return mirror.get_trials(deepcopy=False)[len(history) :]
