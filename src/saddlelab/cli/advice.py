"""The lines under a table: how each run did, and the command to try after a poor one."""

import json
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from saddlelab.lab.build import build
from saddlelab.lab.catalogue import ROOT, choices, read_yaml, sections_of
from saddlelab.lab.job import Job, Outcome
from saddlelab.lab.objective import badness
from saddlelab.lab.user_code import environment
from saddlelab.report.result import Result
from saddlelab.report.verdict import verdict
from saddlelab.tracking.records import flatten

_MOST_LINES, _MOST_CHARACTERS, _LEAST_CALLS = 8, 400, 10_000
# What says which game is played, and where its results go.
_KEPT = (
    *("problem.", "constraints.", "run.instances", "run.seed", "run.dtype", "run.device"),
    *("run.metric", "tracking.enabled", "tracking.uri"),
)


def advice(outcomes: Sequence[Outcome]) -> list[str]:
    ran = [(outcome.job, outcome.result) for outcome in outcomes if outcome.result]
    lines = []
    if len(ran) > _MOST_LINES:
        count = sum(verdict(result).poor for _, result in ran)
        lines = [f"{count} of the {len(ran)} runs did poorly. The best:" if count else "The best:"]
        ran = [min(ran, key=lambda pair: badness(pair[1]))]
    verdicts = [verdict(result) for _, result in ran]
    for (job, _), (words, _) in zip(ran, verdicts, strict=True):
        lines.append(f"{job.name}: {words}" if len(outcomes) > 1 else words)
    by_problem: dict[str, list[tuple[Job, Result, bool]]] = defaultdict(list)
    for (job, result), (_, poor) in zip(ran, verdicts, strict=True):
        by_problem[str(job.arena)].append((job, result, poor))
    for runs in by_problem.values():
        # Where auto is among them, it alone may need advice.
        runs = [run for run in runs if _is_auto(run[0])] or runs
        lines += [_next(job, result) for job, result, poor in runs if poor][:1]
    return lines


def _is_auto(job: Job) -> bool:
    return job.config["optimizer"]["name"] == "auto"


def _next(job: Job, result: Result) -> str:
    with environment(job.env):
        problem = build(job).problem
    calls, command = max(result.oracle_calls, _LEAST_CALLS), "run"
    if _is_auto(job) and problem.facts.monotone and not result.diverged_seeds:
        method, calls = {"optimizer": "auto"}, 10 * calls
    elif _is_auto(job):
        method, command = {"optimizer": "dseg"}, "sweep tune"
    elif problem.facts.monotone or problem.facts.affine:
        method = {"optimizer": "auto"}
    else:  # auto is no match for a tuned method on a neural game
        method, command = _changed(job, "optimizer", ("optimizer.",)), "sweep tune"
    if result.diverged_seeds:  # it ended early
        calls = max(job.resolved["run"]["calls"] or job.resolved["run"]["steps"], _LEAST_CALLS)
    keys = _changed(job, "problem", _KEPT) | method | {"run.calls": calls}
    line = shlex.join(
        ["saddlelab", *command.split(), *(f"{k}={_text(v)}" for k, v in keys.items())]
    )
    if len(line) > _MOST_CHARACTERS or not line.isprintable() or re.search(r"\*\*\*|\${|\\", line):
        line = f"saddlelab {command} optimizer={method['optimizer']} run.calls={calls}"
        line += ", with the same problem"
    return f"Try:     {line}"


def _changed(job: Job, group: str, prefixes: tuple[str, ...]) -> dict[str, Any]:
    """The overrides that choose the job's problem or optimizer, and set keys with `prefixes`."""
    section = job.config[group]
    name = (
        section["name"]
        if section["name"] in choices(group) and "factory" not in section
        else "custom"
    )
    defaults = flatten(read_yaml(ROOT / "conf" / "config.yaml"))
    defaults |= flatten(sections_of(group, name))
    return {group: name} | {
        key if key in defaults else f"+{key}": value
        for key, value in flatten(job.config).items()
        if key.startswith(prefixes) and value != defaults.get(key, ())
        if not key.startswith((f"{group}.name", f"{group}.search"))
    }


def _text(value: Any) -> str:
    """As Hydra reads it back."""
    bare = isinstance(value, str) and re.fullmatch(r"[a-zA-Z_./][\w./:-]*", value, re.ASCII)
    if bare and not re.fullmatch(r"(?i)true|false|null|inf|nan|\.\d.*", value):
        return value
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
