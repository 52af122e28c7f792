"""What `auto` does with `tol` on a payoff table that has no noise."""

from typing import Any

import torch
from torch import Tensor

from saddlelab.answers.certificate import answer, certified, obstacle
from saddlelab.answers.criterion import GAP
from saddlelab.answers.supports import finished
from saddlelab.core.linear import spectral_norm
from saddlelab.engine.oracle import CountingOracle, Usage, blank_source
from saddlelab.optimizers.base import State, Stepsizes
from saddlelab.optimizers.pdhg import PDHG
from saddlelab.problems.games.matrix_game import MatrixGame

_PERIOD = 16  # steps between two looks at the gap
_DOUBTS, _MORE_DOUBTS, _MOST_DOUBTS = 100, 50, 400
_ROUNDING = 16 * torch.finfo(torch.float64).eps  # of the payoffs' range


class TableSolver:
    """PDHG, with a try at the exact solution each time that its steps have doubled.

    It works in float64 on the CPU. `x` is the best point so far, in the run's dtype.
    """

    def __init__(self, game: MatrixGame, x: Tensor, tol: float, budget: int) -> None:
        self._game, self._tol, self._budget, self._rule = game, tol, budget, PDHG()
        beta = max(spectral_norm(game.centred, centred=True), game.span / 2) or 1.0
        self._size = game.start.new_full((1, 1, 1), 0.99 * PDHG.reach / beta)
        self._oracle = CountingOracle(game, blank_source(game, game.start))
        self._state = self._rule.init(x.to(game.start)[None, None], self._oracle)
        self._step, self._tries, self._exact = 0, 0, False
        self.x, self._gap = x, certified(game, GAP, x)
        self._history = [[0, self._gap]]

    @property
    def calls(self) -> int:
        return self._oracle.usage.whole_calls if self._step else 0

    @property
    def over(self) -> bool:
        spent = self._oracle.usage.whole_calls >= self._budget
        return self._gap <= self._tol or self._exact or spent

    def work(self) -> None:
        for _ in range(min(_PERIOD, self._budget - self._oracle.usage.whole_calls)):
            self._step += 1
            sizes = Stepsizes(self._size, self._size, self._step)
            self._state = self._rule.step(self._state, self._oracle, sizes)
        self._consider(x := self._state.x[0, 0])
        # The first try waits until the steps have cost about as much as it does.
        if self._step >= max(_PERIOD, min(self._game.domain.sizes) // 8) << self._tries:
            doubts = min(_DOUBTS + _MORE_DOUBTS * self._tries, _MOST_DOUBTS)
            guesses = finished(self._game, x, float(self._size), doubts)
            self._tries += 1
            while self._gap > self._tol and (guess := next(guesses, None)) is not None:
                self._consider(guess.clamp(0.0))
        self._history.append([self._step, self._gap])

    def _consider(self, x: Tensor) -> None:
        x = torch.cat([own / own.sum() for own in self._game.domain.split(x)])
        gap = exact = certified(self._game, GAP, x)
        if self.x.dtype != x.dtype:
            gap = certified(self._game, GAP, x.to(self.x))
        self._exact |= exact <= _ROUNDING * self._game.span
        if gap < self._gap:
            self.x, self._gap = x.to(self.x), gap

    def answer(self, x: Tensor) -> dict[str, Any]:
        history = [*self._history, *[[2 * self._step + 1, self._gap]] * self._exact]
        why = obstacle(GAP, history, x.dtype)
        return answer(GAP, certified(self._game, GAP, x), self._tol, why)

    def snapshot(self) -> dict[str, Any]:
        own = {key: vars(self)[key] for key in ("x", "_step", "_tries", "_exact", "_gap")}
        state, calls = vars(self._state), self._oracle.usage.whole_calls
        return own | {"_history": list(self._history), "state": state, "calls": calls}

    def restore(self, snapshot: dict[str, Any]) -> None:
        saved = dict(snapshot)
        self._state, self._oracle.usage = State(**saved.pop("state")), Usage(saved.pop("calls"))
        vars(self).update(saved, x=saved["x"].to(self.x))
