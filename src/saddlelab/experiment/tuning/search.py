"""One search, a round at a time: `ask` for jobs, run them, `tell`."""

from __future__ import annotations

import math
import socket
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from saddlelab.engine.plan import Plan
from saddlelab.engine.result import Result
from saddlelab.errors import InputError
from saddlelab.experiment.build import resolve, validate
from saddlelab.experiment.compose import Composer
from saddlelab.experiment.job import Job, digest, name_jobs
from saddlelab.experiment.objective import objective
from saddlelab.experiment.schema import handling_of
from saddlelab.experiment.tuning import pruning
from saddlelab.experiment.tuning.goal import Goal
from saddlelab.experiment.tuning.options import Options
from saddlelab.experiment.tuning.sampling import Proposer
from saddlelab.experiment.tuning.space import (
    as_overrides,
    default_ranges,
    make_space,
    split_overrides,
)
from saddlelab.experiment.tuning.storage import Storage
from saddlelab.tracking.owners import has_ended, this_owner

# Decades beyond the start: worse than any run that stays under the limit of divergence.
_DIVERGED_PENALTY = 15
_FRESH_SEEDS_FACTOR = 3
_LOG = "saddlelab.log"  # a study's attribute: whether its values are logarithms
# Studies stored before these keys existed have the setups that these values give.
_LATER_KEYS: dict[str, dict] = {
    "schedule": {"ratio": 1},
    "run": {"record_every": None, "path": False},
}
_MIN_PATIENCE_SECONDS = 600


class Search:
    """Checks everything on creation; `open` then attaches the study."""

    def __init__(
        self, options: Options, composer: Composer, overrides: Sequence[str], subfolder: str = ""
    ) -> None:
        self.options, self._composer, self._subfolder = options, composer, subfolder
        searched, self._fixed = split_overrides(overrides)
        self.base = composer.job(self._fixed, 0)
        validate([self.base])
        self.space = make_space(searched or default_ranges(self.base), self.base)
        extremes = [self._job(params, 0) for params in self.space.extremes()]
        if extremes:
            validate(extremes)
        self.goal = Goal(self.base, options.direction)
        self._proposer = Proposer(options, self.goal.direction, self.space, self.base.config)
        tunable = self.space.distributions or options.custom_search_space
        self.budget = self._proposer.budget if tunable else 1
        self._owner = this_owner(composer.home)
        self._asked: dict[int, Job] = {}
        self._asked_at, self._patience = time.monotonic(), float(_MIN_PATIENCE_SECONDS)

    def open(self, storage: Storage, label: str) -> None:
        base, options = self.base, self.options
        compared = [_stable(base, name) for name in ("optimizer", "schedule", "run")] + base.arena
        ranges = {key: vars(spread) for key, spread in self.space.distributions.items()}
        setup = digest([compared, base.inputs, ranges, self.goal.direction])
        course = [options.sampler, options.n_jobs, options.prune, options.custom_search_space]
        name = options.study_name or f"{label}-{digest([setup, base.key, course])[:8]}"
        self._storage = storage
        self.study = storage.study(
            name, self.goal.direction, setup, fresh=handling_of(base.config).force
        )

    def _job(self, params: dict, place: int | str, extra: Sequence[str] = ()) -> Job:
        place = f"{self._subfolder}/{place}" if self._subfolder else place
        return self._composer.job([*self._fixed, *as_overrides(params), *extra], place)

    def trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states or None)

    @property
    def over(self) -> bool:
        return len(self.trials()) >= self.budget and not self.trials(TrialState.RUNNING)

    def ask(self) -> list[Job]:
        """The next round, resolved. It is empty while the last trials are in other processes."""
        size = self.options.n_jobs
        with self._storage.locked():
            history = self.trials()
            mine = [trial for trial in history if self._abandoned(trial)]
            for trial in mine:
                self._storage.annotate(self.study, trial.number, "owner", self._owner)
            # After a crash, finish that round as it would have been.
            room = -len(history) % size or (0 if mine else size)
            count = max(0, min(room, self.budget - len(history)))
            for trial in self._proposer.propose(history, count) if count else []:
                trial.user_attrs["owner"] = self._owner
                self.study.add_trial(trial)
                mine.append(trial)
        self._asked = {trial.number: self._trial_job(trial, history) for trial in mine}
        if mine:
            self._asked_at = time.monotonic()
        resolve(list(self._asked.values()))
        return [job for job in self._asked.values() if not job.error]

    def _abandoned(self, trial: FrozenTrial) -> bool:
        if trial.state != TrialState.RUNNING:
            return False
        owner = trial.user_attrs.get("owner", "")
        if owner.startswith(f"{socket.gethostname()}:"):
            return owner == self._owner or has_ended(owner)
        # Whether another machine is alive cannot be told, so wait a good while for it.
        return time.monotonic() - self._asked_at > self._patience

    def _trial_job(self, trial: FrozenTrial, history: list[FrozenTrial]) -> Job:
        job = self._job(trial.params, trial.number)
        job.role = job.name = f"trial {trial.number}"
        if self.options.prune:
            first = trial.number - trial.number % self.options.n_jobs
            finished = [t for t in history[:first] if _finite(t)]
            job.limits = pruning.limits(finished, self.goal.sign, log=self.log)
        return job

    @property
    def log(self) -> bool:
        return bool(self.study.user_attrs.get(_LOG, True))

    def _choose_scale(self, results: Sequence[Result]) -> None:
        """Once, before the first value. A metric that does not say is judged by the first round."""
        ended = self.trials(TrialState.COMPLETE, TrialState.PRUNED)
        if results and not ended and _LOG not in self.study.user_attrs:
            said, negative = self.goal.scale.log, any((r.curve() < 0).any() for r in results)
            self.study.set_user_attr(_LOG, not negative if said is None else said)

    def tell(self) -> None:
        self._patience = max(self._patience, 5 * (time.monotonic() - self._asked_at))
        failed = [job for job in self._asked.values() if job.error]
        intolerable = len(failed) > self.options.max_failure_rate * len(self._asked)
        with self._storage.locked():
            self._choose_scale([job.result for job in self._asked.values() if job.result])
            running = {trial.number for trial in self.trials(TrialState.RUNNING)}
            for number, job in self._asked.items():
                if number in running and job.result:
                    self._record(number, job.result, pruned=job.pruned)
                elif number in running and not intolerable:  # else the next start tries it again
                    self.study.tell(number, state=TrialState.FAIL)
        if intolerable:
            raise InputError(
                f"{len(failed)} of this round's {len(self._asked)} trials failed, which is over "
                f"hydra.sweeper.max_failure_rate. With {failed[0].describe()}: {failed[0].error}"
            )

    def _record(self, number: int, result: Result, *, pruned: bool) -> None:
        log, checks = self.log, pruning.check_steps(Plan(**self.base.resolved["run"]))
        reached = {
            s: objective(_until(result, s), log=log) for s in checks if s <= result.steps[-1]
        }
        finite = {step: value for step, value in reached.items() if math.isfinite(value)}
        self._storage.report(self.study, number, finite)
        if math.isinf(value := objective(result, log=log)):
            self._storage.annotate(self.study, number, "diverged", True)
            self.study.tell(number, _penalty(result, self.goal.sign, log=log))
        elif pruned:
            self.study.tell(number, state=TrialState.PRUNED)
        else:
            self.study.tell(number, value)

    def winner(self) -> FrozenTrial | None:
        """None if every trial diverged."""
        finite = [trial for trial in self.trials() if _finite(trial)]
        return min(finite, key=lambda trial: self.goal.sign * (trial.value or 0), default=None)

    def rerun(self, params: dict, role: str) -> Job:
        """A job on seeds that no trial has seen, and on more of them."""
        run = self.base.resolved["run"]
        fresh = [
            f"run.seed={run['seed'] + run['seeds']}",
            f"run.seeds={_FRESH_SEEDS_FACTOR * run['seeds']}",
        ]
        job = self._job(params, role, fresh)
        validate([job])
        name_jobs([job])
        job.role = role
        return job

    def config_of(self, params: dict) -> dict:
        return self._job(params, 0).config


def _stable(job: Job, section: str) -> dict:
    later = _LATER_KEYS.get(section, {})
    return {k: v for k, v in job.resolved[section].items() if k not in later or v != later[k]}


def _finite(trial: FrozenTrial) -> bool:
    return trial.state == TrialState.COMPLETE and "diverged" not in trial.user_attrs


def _until(result: Result, step: int) -> Result:
    count = int((result.steps <= step).sum())
    main = {result.main_output: {result.main_metric: result.curve()[:, :count]}}
    return replace(result, steps=result.steps[:count], calls=result.calls[:count], curves=main)


def _penalty(result: Result, sign: int, *, log: bool) -> float:
    """Milder for a run that held out longer, which shows the sampler the way back."""
    mean = result.mean()
    held_out = result.steps[np.isfinite(mean)].max(initial=0)
    progress = math.log1p(held_out) / math.log1p(result.config["run"]["steps"])
    size = max(1.0, abs(np.nan_to_num(mean[0])))
    if log:
        return sign * (math.log10(size) + _DIVERGED_PENALTY + 1 - progress)
    return sign * size * 10**_DIVERGED_PENALTY * (2 - progress)
