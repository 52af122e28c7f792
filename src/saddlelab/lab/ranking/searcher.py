"""One search: Optuna's sampler explores the ranges, and CMA-ES refines the best that it found."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from cmaes import CMA
from optuna.trial import FrozenTrial, create_trial

from saddlelab.lab.ranking.terms import Point, Terms
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.sampling import Proposer

Score = tuple[int, float]  # lower is better: how unstable it was, and then its error

_EXPLORING = 0.25  # of the trials
_SPREAD = 0.15  # of the first refinements, in an axis's units


class Searcher:
    """It sees only the order of the scores, so their scale has no say."""

    def __init__(self, terms: Terms, options: Options, stream: Sequence[int]) -> None:
        """Searches of another `stream` are independent."""
        settings = options.sampler.settings
        sequence = np.random.SeedSequence([settings.get("seed") or 0, *stream])
        self._seed, self._axes = int(sequence.generate_state(1)[0] >> 1), terms.axes
        sampler = options.sampler._replace(settings=settings | {"seed": self._seed})
        self._proposer = Proposer(replace(options, sampler=sampler), "minimize", terms.space)
        self.budget = self._exploring = self._proposer.budget
        self._size = max(options.n_jobs, 16 if self.budget >= 128 else 8)  # of a round
        if self._axes:
            self._exploring = self._size * max(2, round(_EXPLORING * self.budget / self._size))
        self.points: list[Point] = []
        self.scores: list[Score] = []
        self._explored: list[FrozenTrial] = []
        self._strategy: CMA | None = None

    def ask(self) -> list[Point]:
        """The next round; none at the end."""
        count = min(self._size, self.budget - len(self.points))
        exploring = len(self.points) < self._exploring
        asked = [] if count < 1 else self._explore(count) if exploring else self._refine(count)
        self.points += asked
        return asked

    def tell(self, scores: Sequence[Score]) -> None:
        self.scores += scores
        if self._strategy and len(scores) == self._size:
            self._strategy.tell(list(zip(self._drawn, _ranks(scores), strict=True)))

    def _explore(self, count: int) -> list[Point]:
        history = [
            create_trial(params=trial.params, distributions=trial.distributions, value=rank)
            for trial, rank in zip(self._explored, _ranks(self.scores), strict=True)
        ]
        self._explored += (proposed := self._proposer.propose(history, count))
        return [trial.params for trial in proposed]

    def _refine(self, count: int) -> list[Point]:
        """Choices and whole numbers stay as they were in the best trial."""
        best, axes = self.points[self.scores.index(min(self.scores))], self._axes.items()
        if self._strategy is None:
            spare = [(-1.0, 1.0)] * (len(axes) == 1)  # it needs two dimensions
            mean = np.array([axis.place(best[key]) for key, axis in axes] + [0.0] * len(spare))
            bounds = np.array([axis.bounds() for _, axis in axes] + spare)
            self._strategy = CMA(mean, _SPREAD, bounds, seed=self._seed, population_size=self._size)
        self._drawn = [self._strategy.ask() for _ in range(count)]
        return [
            best | {key: axis.value(x) for (key, axis), x in zip(axes, own.tolist(), strict=False)}
            for own in self._drawn
        ]


def _ranks(scores: Sequence[Score]) -> list[float]:
    order = sorted(scores)
    return [float(order.index(score)) for score in scores]
