"""The Hydra application behind `saddlelab run`, `sweep` and `leaderboard`."""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from saddlelab.cli.arguments import (
    explained,
    is_inspecting,
    open_keys,
    prepare,
    quoted,
    sweep_override,
)
from saddlelab.cli.compose import single_request
from saddlelab.cli.plugins import register
from saddlelab.core.errors import InputError
from saddlelab.credentials import conceal, scrub
from saddlelab.lab.catalogue import shipped
from saddlelab.lab.ranking.suites import suite_named
from saddlelab.lab.user_code import offer_imports
from saddlelab.tracking.location import default_experiment

# All that a `_target_` or a logging config may name, besides the launcher and the sweeper.
_WHITELIST = (
    "logging.StreamHandler",
    "logging.FileHandler",
    "sys.stdout",
    "sys.stderr",
    "hydra.experimental.callbacks.*",
)


class _PastHydra(BaseException):
    """Carries an error out of a task. Hydra would put a line of its own before any Exception."""


def run(overrides: Sequence[str], allow: Sequence[str], program: str = "saddlelab run") -> None:
    """`allow` has the further names that a `_target_` may have."""
    # `prepare` leaves an interpolation as it is, but there may be a password beside it.
    arguments = [conceal(word) if "${" in word else word for word in overrides]
    sys.argv = [program, *open_keys([prepare(argument) for argument in arguments])]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, unprinted
    if allow:
        offer_imports(Path.cwd())
    register()
    OmegaConf.register_resolver("default_experiment", default_experiment, replace=True)
    main = hydra.main("pkg://saddlelab.conf", "config", execution_whitelist=[*_WHITELIST, *allow])
    try:
        with explained(), _scrubbing_output(is_inspecting(arguments)):
            main(task)()
    except _PastHydra as carrier:
        error = carrier.__cause__
    else:
        return
    assert error
    raise error  # out here, so that it keeps its own causes


def sweep(name: str, overrides: Sequence[str], allow: Sequence[str]) -> None:
    mode = [] if is_inspecting(overrides) else ["--multirun"]
    run([*mode, sweep_override(name), *overrides], allow)


def leaderboard(suite: str | None, out: Path, overrides: list[str], allow: Sequence[str]) -> None:
    own = [f"hydra.sweep.dir={quoted(str(out))}"]
    if suite:
        suite_named("--suite", suite)
        own.append(f"hydra.sweeper.suite={suite}")
    sweep("leaderboard", [*own, *overrides], allow)


def complete(words: list[str], commands: Sequence[str], composing: Sequence[str]) -> None:
    """Hydra's shell function asks the bare program, with the whole line in COMP_LINE."""
    if any("query=" in word for word in words):
        line = os.environ.get("COMP_LINE", "")
        *before, last = line.split()[1:] + [""] * (line.endswith(" ") or " " not in line)
        if before in ([], ["sweep"]):
            choices = shipped("sweep") if before else commands
            print(*(choice for choice in choices if choice.startswith(last)))
            return
        if before[0] not in composing or last.startswith("-"):
            return
        overrides = [word for word in before if "=" in word and not word.startswith("-")]
        os.environ["COMP_LINE"] = " ".join(["saddlelab", *overrides, last])
    run(words[words[0] == "run" :], [], program="saddlelab")


def task(config: DictConfig) -> float | dict[str, Any]:
    """A single run, or under one of Hydra's own launchers a worker's batch."""
    if "batch_file" in config:
        from saddlelab.cli.workers import work_on

        return work_on(Path(config.batch_file))
    from saddlelab.cli.summary import print_jobs
    from saddlelab.lab.grid import run_one
    from saddlelab.lab.session import Session

    try:
        with explained():
            request = single_request(config, HydraConfig.get())
            result = run_one(request, session := Session(request.folder)).result
            print_jobs(session)
    except (InputError, OSError) as error:
        raise _PastHydra from error
    assert result is not None
    return float(result.mean()[-1])


@contextmanager
def _scrubbing_output(wanted: bool) -> Iterator[None]:
    said = io.StringIO()
    try:
        with redirect_stdout(said if wanted else sys.stdout):
            yield
    finally:
        sys.stdout.write(scrub(said.getvalue()))
