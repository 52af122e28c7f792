"""From a job's config to its problem, setting and plan, and the keys that identify it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from saddlelab.batch import fit_plan, try_run
from saddlelab.engine.memory import room_for
from saddlelab.engine.plan import Plan
from saddlelab.engine.rehearsal import takes_tensor_settings
from saddlelab.engine.settings import Setting, structure
from saddlelab.errors import Declined, InputError, suggest
from saddlelab.experiment.groups import make_optimizer, make_problem, make_schedule
from saddlelab.experiment.job import Job, digest, refuse_invalid
from saddlelab.experiment.schema import (
    HANDLING_KEYS,
    handling_of,
    section_of,
    tracking_of,
    typed_arguments,
)
from saddlelab.experiment.user_code import blaming_user_code
from saddlelab.optimizers.base import Optimizer
from saddlelab.problems.base import Problem
from saddlelab.tracking.provenance import code_version
from saddlelab.tracking.records import flatten

_SECTIONS = ("problem", "constraints", "optimizer", "schedule", "run", "tracking")


class Built(NamedTuple):
    problem: Problem
    setting: Setting
    plan: Plan
    inputs: dict[str, str]


def build(job: Job) -> Built:
    for name in job.config:
        if name not in _SECTIONS:
            raise InputError(f"{name}: unknown key. {suggest(name, _SECTIONS)}")
    run = {k: v for k, v in section_of(job.config, "run").items() if k not in HANDLING_KEYS}
    plan = Plan(**typed_arguments("run", Plan, run))
    optimizer, code = make_optimizer(section_of(job.config, "optimizer"), job.home)
    schedule = make_schedule(section_of(job.config, "schedule"))
    problem, files = make_problem(job.config, job.home, plan.dtype)
    setting = Setting(optimizer, schedule.resolve(problem, optimizer))
    return Built(problem, setting, fit_plan(problem, optimizer, plan), files | code)


def validate(jobs: Sequence[Job]) -> None:
    """Resolves every job, or raises one error that names each invalid one."""
    resolve(jobs)
    refuse_invalid(jobs)


def resolve(jobs: Sequence[Job]) -> None:
    """Fills in what each job computes, or its `error`."""
    started: dict[str, int] = {}
    for job in jobs:
        try:
            if job.error is None:
                with blaming_user_code():
                    _resolve(job, started)
        except InputError as error:
            job.error, job.declined = str(error), isinstance(error, Declined)


def _resolve(job: Job, started: dict[str, int]) -> None:
    tracking_of(job.config), handling_of(job.config)
    problem, (optimizer, schedule), plan, job.inputs = build(job)
    given = {key: value for key, value in job.config["optimizer"].items() if key != "search"}
    job.resolved = job.config | {
        "problem": job.config["problem"] | {"name": problem.name},
        "optimizer": given | {"name": optimizer.name} | _plain_settings(optimizer),
        "schedule": job.config["schedule"] | asdict(schedule),
        "run": asdict(plan),
    }
    job.search = _search_ranges(job.config["optimizer"], optimizer, problem)
    shared = [job.arena, job.resolved["run"], job.inputs, code_version(), job.limits]
    job.key = digest([shared, job.resolved["optimizer"], job.resolved["schedule"]])
    batches = takes_tensor_settings(problem, optimizer)
    job.batch_key = digest(
        [shared, str(structure(optimizer)), batches or job.resolved["optimizer"]]
    )
    if job.batch_key not in started:
        try_run(problem, Setting(optimizer, schedule), plan)
        started[job.batch_key] = room_for(problem, plan).settings
    job.batch_limit = started[job.batch_key]


def _plain_settings(optimizer: Optimizer) -> dict[str, Any]:
    plain = int | float | str | None
    return {key: value for key, value in vars(optimizer).items() if isinstance(value, plain)}


def _search_ranges(
    section: dict[str, Any], optimizer: Optimizer, problem: Problem
) -> dict[str, str]:
    """The config's ranges, less those of a stepsize that the rule never reads, and its class's."""
    unread = {"gamma", "eta"} - set(optimizer.stepsizes)
    useless = {key for size in unread for key in (f"schedule.{size}1", f"schedule.r_{size}")}
    ranges = flatten(section.get("search") or {})
    if problem.unequal_players and optimizer.stepsizes:
        ranges.setdefault("schedule.ratio", "tag(log, relative, interval(0.1, 10.0))")
    return {key: text for key, text in ranges.items() if key not in useless} | dict(
        optimizer.search
    )
