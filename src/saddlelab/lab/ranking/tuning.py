"""One method on one problem: its searches, the choice of its winners, and their last runs.

The trials have seeds of their own, the choice has others, and the last runs have others again.
"""

import math
from collections.abc import Generator, MutableMapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.lab.job import Job, Outcome, digest, raise_failures
from saddlelab.lab.objective import tail
from saddlelab.lab.ranking.entry import Entry, Standing, Winner
from saddlelab.lab.ranking.searcher import Score, Searcher
from saddlelab.lab.ranking.terms import DECAYS, OFFSET, STEPS, Point, Terms
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.rounds import in_words, unseen_seeds
from saddlelab.report.result import Result

_T = TypeVar("_T")
Work = Generator[list[Job], list[Outcome], _T]  # it asks for jobs, and is told how they went
Trial = dict[str, Any]  # what is kept of a run

_SOUND, _UNSTABLE, _DIVERGED = range(3)
_MOST_GROWTH = 1000  # a run whose error ever grows by more would diverge on another instance
_SOLVED = 1e-20  # of the start; below that, rounding decides
_MOST_FINALISTS, _TRIALS_A_FINALIST = 4, 12  # of each search
_SAFETY = 1.5  # times its steps, which a winner must bear where divergence hangs on the seed
_CHANCY = 0.05  # of the trials that diverged, if they did so on some seeds only
_EDGE = 0.01  # in an axis's units


class _Finalist(NamedTuple):
    score: Score
    search: int
    point: Point
    output: str | None


class Tuning:
    """`memory` has the runs so far, and is all that is needed to resume."""

    def __init__(self, terms: Terms, options: Options, standings: Sequence[Standing]) -> None:
        self.terms, self._options, self._standings = terms, options, standings
        self._searches = {
            standing: [Searcher(terms, options, (place, n)) for n in range(options.searches)]
            for place, standing in enumerate(standings)
            if standing != "untuned"
        }
        self._everyone = [(k, search) for k, own in self._searches.items() for search in own]
        self.budget = sum(search.budget for _, search in self._everyone)
        self.memory: MutableMapping[str, Trial] = {}
        goal, self._fresh = terms.goal, dict[str, Any](unseen_seeds(terms.base))
        self._fresh |= {"run.metric": goal.final_metric} if goal.final_metric != goal.metric else {}

    @property
    def done(self) -> int:
        return sum(len(search.scores) for _, search in self._everyone)

    def work(self) -> Work[Entry]:
        yield from self._search()
        chosen = yield from self._choose()
        others = [own for finalists in chosen.values() for own in finalists[1:]]
        yield from self._trials([own.point for own in others], self._fresh)
        winners = []
        for standing in self._standings:
            if finalists := chosen.get(standing, [_Finalist((0, 0), 0, {}, None)]):
                winners.append((yield from self._winner(standing, finalists)))
        scores = [score for _, search in self._everyone for score in search.scores]
        return Entry(
            better=self.terms.goal.better,
            warning=self.terms.goal.warning,
            budget=len(self._everyone[0][1].points),
            diverged=sum(fate == _DIVERGED for fate, _ in scores) / len(scores),
            winners=winners,
            trials=self._rows(chosen),
        )

    def _search(self) -> Work[None]:
        """All searches go side by side, so that a round is one batch."""
        while any(rounds := [search.ask() for _, search in self._everyone]):
            trials = iter((yield from self._trials([point for own in rounds for point in own], {})))
            for (standing, search), own in zip(self._everyone, rounds, strict=True):
                search.tell([self._score(next(trials), standing)[0] for _ in own])

    def _choose(self) -> Work[dict[Standing, list[_Finalist]]]:
        """Each search's winner, best first.

        Late trials fit the tuning seeds best, so each stretch of a search sends its own finalist.
        """
        seeds, sent = unseen_seeds(self.terms.base, 1), dict[Standing, list[tuple[int, Point]]]()
        for standing, searches in self._searches.items():
            sent[standing] = [
                (number, search.points[best])
                for number, search in enumerate(searches)
                for stretch in _stretches(len(search.points))
                for best in sorted(stretch, key=search.scores.__getitem__)[:1]
                if search.scores[best][0] != _DIVERGED
            ]
        if "best" in sent:  # the last iterate is one of its outputs
            sent["best"] += sent["last"]
        yield from self._trials([point for own in sent.values() for _, point in own], seeds)
        chosen = {}
        for standing, entrants in sent.items():
            finalists = yield from self._judged(entrants, standing, seeds)
            if any(own.score[0] != _SOUND for own in finalists) or self._is_chancy(standing):
                finalists = yield from self._with_a_margin(entrants, standing, seeds)
            firsts: dict[int, _Finalist] = {}
            for own in sorted(finalists, key=lambda own: own.score):
                if own.score[0] != _DIVERGED:
                    firsts.setdefault(own.search, own)
            chosen[standing] = list(firsts.values())
        return chosen

    def _is_chancy(self, standing: Standing) -> bool:
        """Whether divergence often hangs on the seed. Else a winner may stand at the very edge."""
        points = [point for search in self._searches[standing] for point in search.points]
        trials = (self.memory[digest(keys)] for keys in self._keys(points, {}))
        lost = [np.isnan(next(iter(trial["errors"].values()))) for trial in trials]
        some, every = (sum(map(test, lost)) for test in (np.any, np.all))
        return bool(some - every > _CHANCY * some)

    def _judged(
        self, entrants: Sequence[tuple[int, Point]], standing: Standing, seeds: Point
    ) -> Work[list[_Finalist]]:
        trials = yield from self._trials([point for _, point in entrants], seeds)
        scored = (self._score(trial, standing) for trial in trials)
        return [
            _Finalist(s, *own, output) for own, (s, output) in zip(entrants, scored, strict=True)
        ]

    def _with_a_margin(
        self, entrants: Sequence[tuple[int, Point]], standing: Standing, seeds: Point
    ) -> Work[list[_Finalist]]:
        """Each also with smaller steps. One is sound only if it would be so with larger ones."""
        factors = [_SAFETY**power for power in (1, 0, -1, -2)]
        ladders = [
            (search, point | {key: factor * point[key] for key in STEPS if key in point})
            for search, point in entrants
            for factor in factors
        ]
        rungs = yield from self._judged(ladders, standing, seeds)
        return [
            own._replace(score=(_UNSTABLE, own.score[1])) if unsafe else own
            for at, own in enumerate(rungs)
            if at % len(factors)
            for unsafe in [own.score[0] == _SOUND != rungs[at - 1].score[0]]
        ]

    def _winner(self, standing: Standing, finalists: list[_Finalist]) -> Work[Winner]:
        """It runs alone, so that its time is its own."""
        terms, (_, _, point, output) = self.terms, finalists[0]
        keys: Point = terms.keys(point) | self._fresh | ({"run.output": output} if output else {})
        outcomes = yield [self._job(keys, f"winner_{standing}")]
        raise_failures(outcomes)
        result = outcomes[0].result
        assert result
        errors = _kept(result)["errors"][result.main_output]
        trials = yield from self._trials([own.point for own in finalists[1:]], self._fresh)
        by_search = [errors] + [
            trial["errors"].get(own.output or trial["main"], [math.nan])
            for own, trial in zip(finalists[1:], trials, strict=True)
        ]
        tried = [terms.keys(own) for s in self._searches.get(standing, ()) for own in s.points]
        edges = [
            k for k in terms.axes if k in point and k != OFFSET and self._on_edge(k, keys[k], tried)
        ]
        means = [float(np.array(own, float).mean()) for own in by_search]
        return Winner(standing, keys, {k: keys[k] for k in point}, edges, errors, means, result)

    def _on_edge(self, key: str, value: float, tried: Sequence[Point]) -> bool:
        """Whether no trial lay beyond it. Nothing lies beyond a constant step."""
        place = self.terms.axes[key].place
        offsets = [place(own[key]) - place(value) for own in tried]
        return max(offsets) < _EDGE or (
            min(offsets) > -_EDGE and not (key in DECAYS and value == 0)
        )

    def _job(self, keys: Point, role: str) -> Job:
        quiet = {"on_start": lambda: None, "on_end": lambda _: None}
        return self.terms.job(keys, f"trials/{digest(keys)}", role=f"trial {role}", **quiet)

    def _keys(self, points: Sequence[Point], more: Point) -> list[Point]:
        outputs = {"run.output": "average"} if self._standings[0] else {}
        return [self.terms.keys(point) | more | outputs | {"run.brief": True} for point in points]

    def _trials(self, points: Sequence[Point], more: Point) -> Work[list[Trial]]:
        wanted = self._keys(points, more)
        jobs = {}
        for name, keys in {digest(keys): keys for keys in wanted}.items():
            try:
                if name not in self.memory:
                    jobs[name] = self._job(keys, name), keys
            except InputError:  # a range has widened to where the method refuses to go
                self.memory[name] = _LOST
        outcomes = (yield [job for job, _ in jobs.values()]) if jobs else []
        pairs = list(zip(jobs.values(), outcomes, strict=True))
        failed = [f"With {in_words(keys)}: {own.error}" for (_, keys), own in pairs if own.error]
        if len(failed) > self._options.max_failure_rate * len(jobs):
            limit = ", which is over hydra.sweeper.max_failure_rate" * bool(self._options.prefix)
            raise InputError(f"{len(failed)} of {len(jobs)} trials failed{limit}. {failed[0]}")
        for name, outcome in zip(jobs, outcomes, strict=True):
            self.memory[name] = _kept(outcome.result) if outcome.result else _LOST
        return [self.memory[digest(keys)] for keys in wanted]

    def _score(self, trial: Trial, standing: Standing) -> tuple[Score, str | None]:
        """With the output that earns it, in a standing that chooses one."""
        outputs = list(trial["errors"])
        offered = {"last": outputs[:1], "best": outputs, None: [trial["main"]]}[standing]
        means = {name: np.array(trial["errors"][name], float).mean() for name in offered}
        if not (finite := {name: mean for name, mean in means.items() if math.isfinite(mean)}):
            return (_DIVERGED, -trial["held"]), None  # which shows the sampler the way back
        best = min(finite, key=lambda name: self.terms.goal.sign * finite[name])
        error = float(f"{self.terms.goal.sign * finite[best]:.7g}")  # rounding breaks no tie
        return (_UNSTABLE if trial["grew"] else _SOUND, error), standing and best

    def _rows(self, chosen: dict[Standing, list[_Finalist]]) -> list[dict[str, Any]]:
        return [
            {"standing": standing, "search": number, "trial": place}
            | {"won": [own.search for own in chosen[standing][:1]] == [number]}
            | {"state": ("complete", "unstable", "diverged")[fate]}
            | {"value": None if fate == _DIVERGED else self.terms.goal.sign * error}
            | {key: value for key, value in self.terms.keys(point).items() if key in point}
            for standing, searches in self._searches.items()
            for number, search in enumerate(searches)
            for place, (point, (fate, error)) in enumerate(
                zip(search.points, search.scores, strict=True)
            )
        ]


_LOST: Trial = {"errors": {"": [math.nan]}, "main": "", "grew": True, "held": 0}


def _stretches(trials: int) -> list[np.ndarray]:
    return np.array_split(
        range(trials), min(_MOST_FINALISTS, math.ceil(trials / _TRIALS_A_FINALIST))
    )


def _kept(result: Result) -> Trial:
    """Each seed's error, by output. The first is the last iterate."""
    names = sorted(result.curves, key=lambda name: (name != "last", name == "average"))
    last = result.curve(output=names[0])
    is_error = result.suits_log_axis() and not result.higher_is_better()
    start, errors = last[:, 0], {}
    for name in names:
        own = result.curve(output=name)[:, tail(result)].mean(1)
        errors[name] = np.where(is_error & (own >= 0), own.clip(_SOLVED * start), own).tolist()
    grew = is_error and (last > _MOST_GROWTH * start[:, None])[start > 0].any()
    held = result.steps[np.isfinite(last).all(0)].max(initial=0)
    return {"errors": errors, "main": result.main_output, "grew": bool(grew), "held": int(held)}
