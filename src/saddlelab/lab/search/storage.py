"""Opens an Optuna study, and locks it against the other processes that share it."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import optuna
import sqlalchemy
from filelock import FileLock
from optuna.storages import BaseStorage, InMemoryStorage, RDBStorage

from saddlelab.core.errors import InputError
from saddlelab.credentials import conceal, reveal
from saddlelab.lab.job import Request
from saddlelab.lab.search.options import Direction
from saddlelab.results.atomic import atomic_path
from saddlelab.tracking.location import (
    LEDGER,
    anchored,
    check_reachable,
    root_cause,
    sqlite_path,
    sqlite_uri,
)
from saddlelab.tracking.owners import this_owner

FORMAT = 1
BOUNDS = "bounds"  # the name of a trial's one constraint
_KEY = "hydra.sweeper.storage"
_ADVISORY_LOCK = 0x5ADD1E  # any number that other programs are unlikely to pick


class Storage:
    """In memory, for a search that writes no files."""

    _database: BaseStorage

    def __init__(self, given: str | None, request: Request) -> None:
        if request.folder is None:
            self.uri = self.place = self.owner = ""
            self._database = InMemoryStorage()
            return
        home = request.home
        self.uri = anchored(conceal(given or "sqlite:///optuna.db"), home)
        if "://" not in self.uri:
            raise InputError(f"{_KEY}: must be a database URI, such as sqlite:///{self.uri}")
        check_reachable(_KEY, self.uri)
        path = sqlite_path(self.uri)
        self._lock_file = Path(f"{path}.lock") if path else home / LEDGER / "optuna.lock"
        self.place = self.uri.replace(str(home), "")  # the same after the folder is renamed
        try:
            with self.locked():
                if path and not path.exists():
                    with atomic_path(path) as draft:  # a half-built schema could not be opened
                        RDBStorage(sqlite_uri(draft)).engine.dispose()
                patience = {"connect_args": {"timeout": 120}} if path else {"pool_pre_ping": True}
                self._database = RDBStorage(reveal(self.uri), engine_kwargs=patience)
        except Exception as error:
            raise InputError(f"{_KEY}: cannot open {self.uri}: {root_cause(error)}") from None
        self.owner = this_owner(home)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """PostgreSQL locks across machines; other databases, across one file system."""
        if not self.uri.startswith("postgresql"):
            with FileLock(self._lock_file) if self.uri else nullcontext():
                yield
            return
        engine = sqlalchemy.create_engine(reveal(self.uri), poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:  # the lock goes with the connection
            connection.execute(sqlalchemy.select(sqlalchemy.func.pg_advisory_lock(_ADVISORY_LOCK)))
            yield

    def study(self, name: str, direction: Direction, setup: str, *, fresh: bool) -> optuna.Study:
        """`setup` stands for all that must be equal for two trials to be comparable."""
        with self.locked():
            if fresh:
                taken = set(optuna.get_all_study_names(self._database))
                names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
                name = next(candidate for candidate in names if candidate not in taken)
            study = optuna.create_study(
                storage=self._database, study_name=name, direction=direction, load_if_exists=True
            )
            if "saddlelab.setup" not in study.user_attrs:
                study.set_user_attr("saddlelab.format", FORMAT)
                study.set_user_attr("saddlelab.setup", setup)
        if study.user_attrs["saddlelab.setup"] != setup:
            raise InputError(
                f"hydra.sweeper.study_name: {name!r} holds trials of another problem, optimizer, "
                "run or search space, which cannot be compared with these. Choose another name"
            )
        return study

    def annotate(self, study: optuna.Study, number: int, key: str, value: object) -> None:
        self._database.set_trial_user_attr(self._trial_id(study, number), key, value)

    def constrain(self, study: optuna.Study, number: int, excess: float) -> None:
        """Above 0, the trial is infeasible, to the samplers and to `study.best_trial`."""
        trial = optuna.Trial(study, self._trial_id(study, number))
        if BOUNDS not in trial.constraints:  # as it is after a crash just here
            trial.set_constraint(BOUNDS, excess)

    def report(self, study: optuna.Study, number: int, values: dict[int, float]) -> None:
        trial = self._trial_id(study, number)
        for step, value in values.items():
            self._database.set_trial_intermediate_value(trial, step, value)

    def _trial_id(self, study: optuna.Study, number: int) -> int:
        study_id = self._database.get_study_id_from_name(study.study_name)
        return self._database.get_trial_id_from_study_id_trial_number(study_id, number)
