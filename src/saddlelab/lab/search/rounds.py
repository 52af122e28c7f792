"""One search, a round at a time: `ask` for jobs, run them, `tell`."""

from __future__ import annotations

import math
import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from saddlelab.core.errors import InputError
from saddlelab.engine.progress import progress_bar
from saddlelab.engine.recording import Recording
from saddlelab.lab.build import build, unfitted_keys
from saddlelab.lab.checker import Checker
from saddlelab.lab.job import Job, Outcome, Source, all_valid, digest
from saddlelab.lab.objective import objective
from saddlelab.lab.schema import handling_of
from saddlelab.lab.search.defaults import Defaults, defaults_of
from saddlelab.lab.search.goal import Goal, check_steps, goal_of, limits
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.sampling import Proposer
from saddlelab.lab.search.space import make_space, split_space
from saddlelab.lab.search.storage import Storage
from saddlelab.lab.session import Session
from saddlelab.tracking.owners import has_ended

# Decades beyond the start: worse than any run that stays under the limit of divergence.
_DIVERGED_PENALTY = 15
_FRESH_SEEDS_FACTOR = 3
_LOG = "saddlelab.log"  # a study's attribute: whether its values are logarithms
# Studies stored before these keys existed have the setups that these values give.
_LATER_KEYS: dict[str, dict] = {
    "problem": {"drop": None, "categorical": None, "missing": "refuse", "shift": 0, "svd": None},
    "constraints": {f"{p}_{k}": 1 for p in ("min", "max") for k in ("cap", "weight", "groups")},
    "auc": {"surrogate": "square"},
    "fair_classifier": {"constraint": "demographic_parity", "sees_group": False},
    "group_dro": {"sees_group": False},
    "matrix_game": {"row_player": None, "seed": 0},
    "schedule": {"ratio": 1},
    "run": {"record_every": None, "path": False, "brief": False, "instances": False}
    | {"tol": None, "start": None},
}
_MIN_PATIENCE_SECONDS = 600
_ENDED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)


def run_rounds(search: Search, session: Session) -> None:
    """To the end of its budget."""
    with progress_bar("tuning", search.budget, "trial") as bar:
        while not search.over:
            jobs = search.ask()
            search.tell(dict(zip(jobs, session.run(jobs), strict=True)))
            bar.reach(len(search.trials(*_ENDED)))
            if not jobs:
                time.sleep(0.5)  # the last trials are in another process


class Search:
    """Checks everything on creation; `open` then attaches the study."""

    example = "schedule.eta1"  # of a key to tune

    def __init__(self, source: Source, ranges: Mapping[str, Any], options: Options) -> None:
        """Without `ranges`, it takes the optimizer's own."""
        self._ranges, self.options, self._check = ranges, options, Checker()
        self._as_released, base = False, self._check(source.make({}, 0))
        if not base.is_loop:
            _, fixed = split_space(build(base).setting.optimizer.search)
            source = source.beside({k: v for k, v in fixed.items() if k not in ranges})
        self._begin_from(source)

    def _begin_from(self, source: Source) -> None:
        ranges, options = self._ranges, self.options
        self.source, self.base = source, self._check(source.make({}, 0))
        self.goal, (defaults, openings) = self._aims()
        drawing = options.custom_search_space
        space = make_space(ranges, defaults, drawing, self.base, self._accepts)
        self.space = replace(space, openings=() if drawing else openings)
        all_valid([(in_words(ends), partial(self._job, ends)) for ends in self.space.extremes()])
        self._proposer = Proposer(options, self.goal.direction, self.space)
        self.budget = self._proposer.budget
        self._asked: dict[int, tuple[dict[str, Any], Job | InputError]] = {}
        self._asked_at, self._patience = time.monotonic(), float(_MIN_PATIENCE_SECONDS)

    def _aims(self) -> tuple[Goal, Defaults]:
        """What it seeks, and where, if no ranges are given."""
        built = build(self.base)
        goal, self._checks = goal_of(built, self.options), check_steps(built.plan)
        if self._ranges:
            return goal, Defaults()
        return goal, defaults_of(self.base, built, self.source.fixed, self._as_released)

    def _unfit_the_schedule(self) -> bool:
        """Begins again from the theorem's stepsizes. False if it began from those."""
        source, base = self.source, self.base
        if keys := {} if base.is_loop else unfitted_keys(base, build(base)):
            self._begin_from(source._replace(make=lambda own, at: source.make({**keys, **own}, at)))
        return bool(keys)

    def _job(self, params: Mapping[str, Any], place: int | str = 0, **more: Any) -> Job:
        return self._check(replace(self.source.make(params, place), **more))

    def _accepts(self, params: dict[str, Any]) -> bool:
        try:
            return bool(self._job(params))
        except InputError:
            return False

    def open(self, storage: Storage, label: str) -> None:
        base, options = self.base, self.options
        compared = [_stable(base.resolved, name) for name in ("optimizer", "schedule", "run")]
        compared += [_stable(base.config, name) for name in ("problem", "constraints")]
        ranges = {key: vars(spread) for key, spread in self.space.listed.items()}
        setup = digest([compared, base.inputs, ranges, self.goal.direction])
        drawing = options.custom_search_space and options.custom_search_space.code
        course = [options.sampler.settings, options.n_jobs, options.prune, drawing]
        name = options.study_name or f"{label}-{digest([setup, base.key, course])[:8]}"
        self._storage, fresh = storage, handling_of(base.config).force
        try:
            self.study = storage.study(name, self.goal.direction, setup, fresh=fresh)
        except InputError:
            # Earlier releases had other default ranges, and began from the theorem.
            if not self._as_released:
                self._as_released = True
                self._begin_from(self.source)
            elif not self._unfit_the_schedule():
                raise
            self.open(storage, label)

    def trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states or None)

    @property
    def over(self) -> bool:
        return len(self.trials()) >= self.budget and not self.trials(TrialState.RUNNING)

    def ask(self) -> list[Job]:
        """The next round. It is empty while the last trials are in other processes."""
        size, owner = self.options.n_jobs, self._storage.owner
        with self._storage.locked():
            history = self.trials()
            mine = [trial for trial in history if self._abandoned(trial)]
            for trial in mine:
                self._storage.annotate(self.study, trial.number, "owner", owner)
            # After a crash, finish that round as it would have been.
            free = -len(history) % size or (0 if mine else size)
            count = max(0, min(free, self.budget - len(history)))
            proposed = self._propose(history, count)
            if len(proposed) < count:
                self.budget = len(history) + len(proposed)
            for trial in proposed:
                trial.user_attrs["owner"] = owner
                self.study.add_trial(trial)
        self._asked = {t.number: (t.params, self._trial_job(t, history)) for t in mine + proposed}
        if self._asked:
            self._asked_at = time.monotonic()
        return [job for _, job in self._asked.values() if isinstance(job, Job)]

    def _propose(self, history: Sequence[FrozenTrial], count: int) -> list[FrozenTrial]:
        return self._proposer.propose(history, count)

    def _abandoned(self, trial: FrozenTrial) -> bool:
        if trial.state != TrialState.RUNNING:
            return False
        owner = trial.user_attrs.get("owner", "")
        if owner.startswith(f"{socket.gethostname()}:"):
            return owner == self._storage.owner or has_ended(owner, self.base.home)
        # Whether another machine is alive cannot be told, so wait a good while for it.
        return time.monotonic() - self._asked_at > self._patience

    def _trial_job(self, trial: FrozenTrial, history: list[FrozenTrial]) -> Job | InputError:
        name, first = f"trial {trial.number}", trial.number - trial.number % self.options.n_jobs
        finished = [t for t in history[:first] if is_sound(t) and self.options.prune]
        bounds = limits(finished, self.goal.sign, log=self.log)
        try:
            return self._job(trial.params, trial.number, name=name, role=name, limits=bounds)
        except InputError as error:
            return error

    @property
    def log(self) -> bool:
        return bool(self.study.user_attrs.get(_LOG, True))

    def _choose_scale(self, results: Sequence[Recording]) -> None:
        """Once, before the first value. A metric that does not say is judged by the first round."""
        ended = self.trials(TrialState.COMPLETE, TrialState.PRUNED)
        if results and not ended and _LOG not in self.study.user_attrs:
            said, negative = self.goal.scale.log, any((r.curve() < 0).any() for r in results)
            self.study.set_user_attr(_LOG, not negative if said is None else said)

    def tell(self, outcomes: Mapping[Job, Outcome]) -> None:
        self._patience = max(self._patience, 5 * (time.monotonic() - self._asked_at))
        results, failures = {}, {}
        for number, (params, job) in self._asked.items():
            if isinstance(job, Job) and (result := outcomes[job].result):
                results[number] = result
            else:
                why = outcomes[job].error if isinstance(job, Job) else job
                failures[number] = f"With {in_words(params)}: {why}"
        intolerable = not self._tolerates(len(failures))
        with self._storage.locked():
            self._choose_scale(list(results.values()))
            running = {trial.number for trial in self.trials(TrialState.RUNNING)}
            for number in sorted(running & self._asked.keys()):
                if number in results:
                    self._record(number, results[number])
                elif not intolerable:  # else the next start tries it again
                    self._fail(number, failures[number])
        if intolerable:
            limit = ", which is over hydra.sweeper.max_failure_rate" * bool(self.options.prefix)
            raise InputError(
                f"{len(failures)} of this round's {len(self._asked)} trials failed{limit}. "
                f"{next(iter(failures.values()))}"
            )

    def _tolerates(self, failures: int) -> bool:
        return failures <= self.options.max_failure_rate * len(self._asked)

    def _fail(self, number: int, why: str) -> None:
        self._storage.annotate(self.study, number, "error", why)
        self.study.tell(number, state=TrialState.FAIL)

    def _record(self, number: int, result: Recording) -> None:
        log, checks = self.log, [step for step in self._checks if step <= result.steps[-1]]
        reached = {step: objective(_until(result, step), log=log) for step in checks}
        finite = {step: value for step, value in reached.items() if math.isfinite(value)}
        self._storage.report(self.study, number, finite)
        if math.isinf(value := objective(result, log=log)):
            self._storage.annotate(self.study, number, "diverged", True)
            self.study.tell(number, _penalty(result, self.goal.sign, log=log))
        elif "pruned" in result.notes:
            self.study.tell(number, state=TrialState.PRUNED)
        else:
            self.study.tell(number, value)

    def winner(self) -> FrozenTrial | None:
        """None if every trial diverged."""
        finite = [trial for trial in self.trials() if is_sound(trial)]
        return min(finite, key=lambda trial: self.goal.sign * (trial.value or 0), default=None)

    def without_a_winner(self) -> InputError:
        return InputError(
            f"All {len(self.trials())} trials diverged or failed, so there is no winner. "
            "Move the ranges towards smaller stepsizes"
        )

    def start(self) -> dict[str, Any]:
        """The keys that rerun where it began."""
        return {}

    def rerun(self, params: Mapping[str, Any], role: str, name: str) -> Job:
        """A job on seeds that no trial has seen, and on more of them."""
        fresh = unseen_seeds(self.base)
        return self._job({**params, **fresh}, role, role=role, name=name)


def unseen_seeds(base: Job, block: int = 0) -> dict[str, int]:
    """The keys of a block of seeds that come after those of the trials."""
    seed, seeds = (base.resolved["run"][key] for key in ("seed", "seeds"))
    count = _FRESH_SEEDS_FACTOR * seeds
    return {"run.seed": seed + seeds + block * count, "run.seeds": count}


def in_words(params: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in params.items())


def _stable(config: dict[str, Any], section: str) -> dict | None:
    if config.get(section) is None:
        return None
    later = _LATER_KEYS.get(section, {}) | _LATER_KEYS.get(config[section].get("name"), {})
    return {k: v for k, v in config[section].items() if k not in later or v != later[k]}


def is_sound(trial: FrozenTrial) -> bool:
    finite = trial.state == TrialState.COMPLETE and "diverged" not in trial.user_attrs
    return finite and not is_infeasible(trial)


def is_infeasible(trial: FrozenTrial) -> bool:
    return any(excess > 0 for excess in trial.constraints.values())


def _until(result: Recording, step: int) -> Recording:
    count = int((result.steps <= step).sum())
    main = {result.main_output: {result.main_metric: result.curve()[:, :count]}}
    return replace(result, steps=result.steps[:count], calls=result.calls[:count], curves=main)


def _penalty(result: Recording, sign: int, *, log: bool) -> float:
    """Milder for a run that held out longer, which shows the sampler the way back."""
    mean = result.mean()
    held_out = result.steps[np.isfinite(mean)].max(initial=0)
    progress = math.log1p(held_out) / math.log1p(result.config["run"]["steps"])
    size = max(1.0, abs(np.nan_to_num(mean[0])))
    if log:
        return sign * (math.log10(size) + _DIVERGED_PENALTY + 1 - progress)
    return sign * size * 10**_DIVERGED_PENALTY * (2 - progress)
