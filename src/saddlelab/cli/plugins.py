"""Our launcher and sweepers. Hydra loads them at every start, so the heavy imports wait."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig

from saddlelab.cli.arguments import parse
from saddlelab.cli.compose import Composer, Return, expand
from saddlelab.core.errors import InputError
from saddlelab.lab.catalogue import added
from saddlelab.lab.job import all_valid
from saddlelab.lab.process import environment


class _Plugin:
    launcher: Any

    def __init__(self, **_: Any) -> None:
        """The keys are read from the config, where they can be checked by name."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self._context, self._master = hydra_context, config
        make, itself = Plugins.instance().instantiate_launcher, isinstance(self, Launcher)
        self.launcher = self if itself else make(hydra_context, task_function, config)
        self._batched = isinstance(self.launcher, BatchedLauncher)
        self._composer = Composer(hydra_context, config, task_function if self._batched else None)
        self._sweep = config.hydra.runtime.choices.get("sweep")

    def _session(self) -> Any:
        from saddlelab.cli.workers import Workers
        from saddlelab.lab.session import Session

        folder = self._composer.folder
        workers = None if self._batched else Workers(self.launcher, self._master, folder)
        return Session(folder, workers)

    def _run_grid(self, grid: Sequence[Sequence[str]], first: int = 0) -> list[JobReturn]:
        make, numbered = self._composer.request, enumerate(grid, first)
        requests = all_valid([(" ".join(job), partial(make, job, n)) for n, job in numbered])
        if len({request.folder for request in requests}) < len(requests):
            raise InputError("hydra.sweep.subdir: gives several jobs the same folder")
        name = self._sweep or " ".join(self._master.hydra.overrides.task)[:120] or "multirun"
        # What all jobs set also holds for torch, and for MLflow.
        with environment(dict(set.intersection(*({*r.env.items()} for r in requests)))):
            from saddlelab.cli.summary import print_jobs
            from saddlelab.lab.grid import run_grid

            run_grid(requests, session := self._session(), name)
        print_jobs(session)
        return [Return(outcome.job, outcome.result) for outcome in session.outcomes]


class BatchedLauncher(_Plugin, Launcher):
    """Runs the jobs that differ only in their numeric settings as one engine call."""

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        return self._run_grid(job_overrides, initial_job_idx)


class GridSweeper(_Plugin, Sweeper):
    """As Hydra's basic sweeper, with one parent run, and batching under any launcher."""

    def __init__(
        self, max_batch_size: int | None = None, params: Any = None, cases: Any = None
    ) -> None:
        self._params, self._cases = params, cases
        self._limit = [f"run.batch_size={max_batch_size}"] if max_batch_size else []

    def sweep(self, arguments: list[str]) -> Any:
        grid = expand(self._params, self._cases, arguments, self._context)
        return [self._run_grid([[*job, *self._limit] for job in grid])]


class Tuner(_Plugin, Sweeper):
    def sweep(self, arguments: list[str]) -> None:
        from saddlelab.cli.searches import options_of, split_overrides
        from saddlelab.cli.summary import print_tuning
        from saddlelab.lab.search.tune import run_search

        ranges, fixed = split_overrides(self._master.hydra.sweeper.params, arguments)
        source = self._composer.source(fixed)
        name = "" if self._sweep in (None, "tune") else self._sweep
        with environment((base := source.make({}, 0)).env):
            options, session = options_of(self._master, base), self._session()
            print_tuning(run_search(source, ranges, options, session, name), session)


class Leaderboard(_Plugin, Sweeper):
    def sweep(self, arguments: list[str]) -> None:
        from saddlelab.cli.searches import options_of, pairs_of, suite_pairs
        from saddlelab.cli.summary import print_leaderboard
        from saddlelab.lab.ranking.contest import hold_contest
        from saddlelab.lab.ranking.suites import usual_trials

        sweeper = self._master.hydra.sweeper
        if suite := bool(sweeper.get("suite")):
            pairs = suite_pairs(sweeper, arguments, self._context, self._composer)
        elif sweeper.get("games"):
            raise InputError("hydra.sweeper.games: are a suite's, so give --suite too")
        else:
            pairs = pairs_of(expand(sweeper.params, None, arguments, self._context), self._composer)
        with environment((base := pairs[0].source.make({}, 0)).env):
            options = options_of(self._master, base, n_trials=usual_trials(suite))
            session = self._session()
            rivals = suite and all(own.key_or_group != "optimizer" for own in parse(arguments))
            board = hold_contest(pairs, options, session, suite=suite, rivals=rivals)
            print_leaderboard(board, session)


def register() -> None:
    for plugin in (BatchedLauncher, GridSweeper, Tuner, Leaderboard):
        Plugins.instance().register(plugin)
    for group in ("problem", "optimizer"):
        for name, (_, sections) in added(group).items():
            ConfigStore.instance().store(name, sections, group, package="_global_")
