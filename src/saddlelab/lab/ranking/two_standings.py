"""One search that serves two standings: by the last iterate, and by the best output."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from optuna.trial import FrozenTrial

from saddlelab.core.problem import Problem
from saddlelab.engine.recording import Recording
from saddlelab.lab.job import Job, Source
from saddlelab.lab.objective import objective
from saddlelab.lab.search.rounds import Search, is_sound

# A trial whose error ever grows by this factor would diverge on the next instance.
_MOST_GROWTH = 1000


class TwoStandings(Search):
    """Every trial is averaged, and counts for both. Half of each round is aimed at each.

    A trial's value is its last iterate's. Its attribute `outputs` lists all, that one first.
    """

    standings = ("last", "best")

    def _begin_from(self, source: Source) -> None:
        super()._begin_from(source)
        self._unfit_the_schedule()  # steps that suit the last iterate are too small for an average

    @staticmethod
    def _players_differ(problem: Problem) -> bool:
        between_models = not (problem.facts.monotone or problem.facts.affine)
        return problem.hints.unequal_players or (between_models and len(problem.domain.players) > 1)

    def _job(self, params: Mapping[str, Any], place: int | str = 0, **more: Any) -> Job:
        if isinstance(place, int):
            params = {**params, "run.output": "average", "run.brief": True}
        return super()._job(params, place, **more)

    def _propose(self, history: Sequence[FrozenTrial], count: int) -> list[FrozenTrial]:
        half = (count + 1) // 2
        first = super()._propose(history, half)
        as_averaged = [self._by_other_outputs(trial) for trial in history]
        return first + super()._propose([*as_averaged, *first], count - half)

    def _by_other_outputs(self, trial: FrozenTrial) -> FrozenTrial:
        if is_sound(trial):
            trial, (last, *others) = copy.copy(trial), trial.user_attrs["outputs"]
            trial.value = min(others or [last], key=self._badness)[1]
        return trial

    def _badness(self, output: Sequence[Any]) -> float:
        return self.goal.sign * output[1]

    def _record(self, number: int, result: Recording) -> None:
        names = sorted(result.curves, key=lambda name: (name != "last", name == "average"))
        last = replace(result, main_output=names[0])
        curve = last.curve()
        if last.suits_log_axis() and (curve > _MOST_GROWTH * curve[:, :1])[curve[:, 0] > 0].any():
            curve[:, -1] = math.nan  # so that it counts as diverged
        values = [(n, objective(replace(result, main_output=n), log=self.log)) for n in names]
        finite = [pair for pair in values if math.isfinite(pair[1])]
        self._storage.annotate(self.study, number, "outputs", finite)
        super()._record(number, last)

    def choice(self, standing: str | None) -> tuple[FrozenTrial, dict[str, Any]] | None:
        """The output, too, is chosen on the tuning seeds."""
        candidates = [
            (trial, output)
            for trial in filter(is_sound, self.trials())
            for output in trial.user_attrs["outputs"][: 1 if standing == "last" else None]
        ]
        if not candidates:
            return None
        trial, (output, _) = min(candidates, key=lambda pair: self._badness(pair[1]))
        return trial, trial.params | {"run.output": output}
