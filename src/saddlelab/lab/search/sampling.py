"""Proposes trials, none of them twice. Each depends on those before it, and not on restarts."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial

from saddlelab.core.errors import InputError
from saddlelab.lab.search.options import Direction, Options
from saddlelab.lab.search.ranges import values_of
from saddlelab.lab.search.space import Space
from saddlelab.tracking.location import root_cause

_OWN_TRIES = 3  # before a sampler that repeats itself gives way to chance
_MOST_TRIES = 5000  # after so many repeats, there is taken to be nothing new


class _Start(RandomSampler):
    def __init__(self, space: Space, changes: Mapping[str, Any]) -> None:
        super().__init__()
        self._space, self._changes = space, changes

    def sample_independent(self, study: Any, trial: Any, name: str, spread: Any) -> Any:
        return self._space.nearest(name, spread, self._changes)


class Proposer:
    """It samples in memory, so that each trial can then be stored whole, in one transaction."""

    def __init__(self, options: Options, direction: Direction, space: Space) -> None:
        self._make, self._direction, self._space = options.sampler.make, direction, space
        self._seed = options.sampler.settings.get("seed") or 0
        key, kind = f"{options.prefix}sampler", options.sampler.settings["_target_"].split(".")[-1]
        values = {key: values_of(spread) for key, spread in space.distributions.items()}
        size = math.prod(len(own) if own else math.inf for own in values.values())
        if kind == "GridSampler" and size == math.inf:
            raise InputError(f"{key}: a grid needs choices or steps, not intervals")
        known = kind == "GridSampler" or not space.drawing
        self.budget = int(min(options.n_trials, size if known else math.inf))
        grid = {"search_space": values} if kind == "GridSampler" else {}
        try:
            with warnings.catch_warnings(action="ignore"):  # of options that are experimental
                first = self._make(seed=self._seed, **grid)
        except Exception as error:
            raise InputError(f"{key}: {root_cause(error)}") from None
        # These go through one fixed list, whatever the trials' values.
        self._list = self._from(first) if kind in ("GridSampler", "QMCSampler") else None
        if kind == "QMCSampler":  # whose first point only tells it the ranges
            self._list = itertools.islice(self._from(first), 1, None)

    def propose(self, history: Sequence[FrozenTrial], count: int) -> list[FrozenTrial]:
        """Fewer than `count` if all points have been tried."""
        trials, seen = list(history), {_point(trial) for trial in history}
        self._mirror: optuna.Study | None = None
        with warnings.catch_warnings(action="ignore"):
            for number in range(len(history), len(history) + count):
                candidates: Iterator[FrozenTrial] = itertools.islice(
                    self._candidates(trials), _MOST_TRIES
                )
                if number % 4 == 3 and number > len(self._space.openings):
                    candidates = map(self._constant, candidates)
                if not (trial := next((t for t in candidates if _point(t) not in seen), None)):
                    break
                trial.number = number
                trials.append(trial)
                seen.add(_point(trial))
        return trials[len(history) :]

    def _constant(self, trial: FrozenTrial) -> FrozenTrial:
        """With the exponents that an opening has at 0, which a sampler would never draw."""
        zeros = {key for own in self._space.openings for key in own if own[key] == 0}
        ranges = {k: v for k, v in self._space.listed.items() if k in zeros}
        trial.params = trial.params | {
            k: self._space.nearest(k, v, {k: 0}) for k, v in ranges.items()
        }
        return trial

    def _candidates(self, trials: list[FrozenTrial]) -> Iterator[FrozenTrial]:
        openings = [{}, *self._space.openings]
        for changes in openings if len(trials) < len(openings) else ():
            yield next(self._from(_Start(self._space, changes)))
        while self._list:
            yield next(self._list)
        sequence = np.random.SeedSequence([self._seed, len(trials)])
        seeds = sequence.generate_state(_OWN_TRIES + 1) >> 1
        for seed in seeds[:-1].tolist():
            if self._mirror is None:
                self._mirror = optuna.create_study(direction=self._direction)
                self._mirror.add_trials(trials)
            self._mirror.sampler = self._make(seed=seed)
            yield self._space.ask(self._mirror)
            self._mirror = None  # it holds a trial that was turned down
        yield from self._from(RandomSampler(int(seeds[-1])))

    def _from(self, sampler: BaseSampler) -> Iterator[FrozenTrial]:
        study = optuna.create_study(sampler=sampler)
        while True:
            yield self._space.ask(study)


def _point(trial: FrozenTrial) -> frozenset[tuple[str, str]]:
    """Three steps of 0.1 are 0.3, however they were added up."""
    return frozenset(
        (key, f"{value:.12g}" if isinstance(value, float) else repr(value))
        for key, value in trial.params.items()
    )
