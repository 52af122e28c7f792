"""The Hydra application behind `saddlelab run` and `saddlelab sweep`."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from saddlelab.credentials import conceal, scrub
from saddlelab.errors import InputError
from saddlelab.experiment.arguments import open_keys, prepare
from saddlelab.experiment.compose import task_config
from saddlelab.experiment.messages import explain

# All that a `_target_` or a logging config may name, besides the launcher and the sweeper.
_WHITELIST = (
    "logging.StreamHandler",
    "logging.FileHandler",
    "sys.stdout",
    "sys.stderr",
    "hydra.experimental.callbacks.*",
)


@hydra.main("pkg://saddlelab.conf", "config", execution_whitelist=_WHITELIST)
def task(config: DictConfig) -> float | dict[str, Any]:
    if "batch_file" in config:
        from saddlelab.experiment.carrier import work_on

        return work_on(Path(config.batch_file))
    try:
        with explained():
            return _run_alone(config)
    except InputError as error:
        # Hydra would put a line of its own before any other exception.
        raise SystemExit(scrub(str(error))) from None


def _run_alone(config: DictConfig) -> float:
    from saddlelab.experiment.build import validate
    from saddlelab.experiment.job import Job, name_jobs
    from saddlelab.experiment.launcher import BatchedLauncher
    from saddlelab.experiment.session import Session
    from saddlelab.experiment.summary import print_places, print_table, raise_failures

    runtime = HydraConfig.get().runtime
    job = Job(task_config(config), Path(runtime.output_dir), Path(runtime.cwd))
    for record in job.folder.glob(f"{HydraConfig.get().output_subdir}/*.yaml"):
        record.write_text(scrub(record.read_text(encoding="utf-8")), encoding="utf-8")
    validate([job])
    job.name = str(job.config["tracking"].get("name") or "")
    name_jobs([job])
    with Session(job, BatchedLauncher()) as session:
        session.run([job])
        raise_failures([job])
        print_table([job])
        print_places(session, job.folder, sorted(job.folder.glob("*.png")))
    assert job.result is not None
    return float(job.result.mean()[-1])


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error)) from None


def run(arguments: Sequence[str]) -> None:
    # `prepare` leaves an interpolation as it is, but there may be a password beside it.
    arguments = [conceal(word) if "${" in word else word for word in arguments]
    arguments = open_keys([prepare(argument) for argument in arguments])
    sys.argv = ["saddlelab run", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, unprinted
    with explained():
        task()
