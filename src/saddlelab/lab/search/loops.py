"""A search over a `Loop`'s settings, whose trials may fail or miss a bound."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState, create_trial

from saddlelab.core.errors import InputError, counted
from saddlelab.engine.recording import Recording
from saddlelab.lab.loops.check import setup_of
from saddlelab.lab.loops.run import NEVER_LOGGED
from saddlelab.lab.objective import level
from saddlelab.lab.search.defaults import Defaults
from saddlelab.lab.search.goal import CHECKS, Goal
from saddlelab.lab.search.rounds import Search, in_words
from saddlelab.lab.search.storage import BOUNDS, Storage
from saddlelab.tracking.records import flatten

log = logging.getLogger(__name__)


class LoopSearch(Search):
    example = "problem.lr"

    def _aims(self) -> tuple[Goal, Defaults]:
        setup, metric = setup_of(self.base), self.base.metric
        return Goal(metric, setup.scale(metric), self.options), Defaults()

    def open(self, storage: Storage, label: str) -> None:
        super().open(storage, label)
        if earlier := self.trials():
            log.warning(
                "Going on from %s. %s", counted(len(earlier), "earlier trial"), self._afresh
            )

    @property
    def _afresh(self) -> str:
        flag = "run.force=true" if self.options.prefix else "force=True"
        return f"If anything outside the code has changed, {flag} starts afresh."

    def _choose_scale(self, results: Sequence[Recording]) -> None:
        """Its values stay in the metric's own units."""

    @property
    def log(self) -> bool:
        return False

    def start(self) -> dict[str, Any]:
        """A setting with no default starts as in the first trial."""
        known = flatten(self.base.resolved)
        return {key: value for key, value in self.trials()[0].params.items() if key not in known}

    def _propose(self, history: Sequence[FrozenTrial], count: int) -> list[FrozenTrial]:
        """A sampler ignores failed trials and would return to them, so it is told they were bad."""
        values = [trial.value or 0 for trial in history if trial.state == TrialState.COMPLETE]
        worst = max(values, key=lambda value: self.goal.sign * value, default=0)

        def told(trial: FrozenTrial) -> FrozenTrial:
            if trial.state != TrialState.FAIL:
                return trial
            where: dict[str, Any] = {"params": trial.params, "distributions": trial.distributions}
            return create_trial(value=worst, constraints={BOUNDS: 1e30}, **where)

        return super()._propose([*map(told, history)], count)

    def _tolerates(self, failures: int) -> bool:
        return True

    def _fail(self, number: int, why: str) -> None:
        if NEVER_LOGGED in why and number >= 2 and not self.trials(TrialState.COMPLETE):
            raise InputError(why)  # a misspelt name, which the other trials would only repeat
        log.warning("Trial %d failed. %s", number, why)
        super()._fail(number, why)

    def _record(self, number: int, result: Recording) -> None:
        if result.diverged_seeds:
            where = in_words(self._asked[number][0])
            self._fail(number, f"With {where}: seed {result.diverged_seeds[0]} gave NaN")
            return
        self._storage.report(self.study, number, _checks(result))
        if "pruned" in result.notes:
            self.study.tell(number, state=TrialState.PRUNED)
        else:
            self._storage.constrain(self.study, number, result.notes.get("excess", 0))
            self.study.tell(number, level(result))

    def without_a_winner(self) -> InputError:
        ended = self.trials(TrialState.COMPLETE)
        if not ended:
            first = next((t.user_attrs["error"] for t in self.trials(TrialState.FAIL)), "")
            return InputError(f"All {len(self.trials())} trials failed. {self._afresh} {first}")
        nearest = min(ended, key=lambda trial: trial.constraints[BOUNDS])
        return InputError(
            f"None of the {len(self.trials())} trials met the bounds, so there is no winner. "
            f"Trial {nearest.number} came nearest, missing by "
            f"{100 * nearest.constraints[BOUNDS]:.3g}% with {in_words(nearest.params)}"
        )


def _checks(result: Recording) -> dict[int, float]:
    """The first seed's values at the steps where later trials may be pruned.

    Seeds run in turn, so a trial is judged by its first. A pruned one gives its last value.
    """
    steps, curve = result.steps, result.curve()[0]
    if "pruned" in result.notes:
        return {int(steps[-1]): float(curve[-1])}
    places = {int(np.searchsorted(steps, share * steps[-1])) for share in CHECKS} - {
        0,
        len(steps) - 1,
    }
    return {int(steps[at]): float(curve[at]) for at in places if np.isfinite(curve[at])}
