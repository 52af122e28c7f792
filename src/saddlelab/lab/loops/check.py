"""Checks a request for a `Loop`, and gives it the keys that identify it as a job."""

import inspect
import json
from dataclasses import asdict
from typing import Any, NamedTuple

from saddlelab.core.errors import InputError, suggest
from saddlelab.core.scales import Scale
from saddlelab.game.loop import Loop
from saddlelab.lab.build import Hashes, make_plan, make_subject, named_files
from saddlelab.lab.catalogue import ROOT, read_yaml, sections_of
from saddlelab.lab.job import Job, Request, digest, file_hash
from saddlelab.lab.process import environment
from saddlelab.lab.schema import Handling, convert, parameter_types, section_of
from saddlelab.lab.source_hash import loop_source_hash
from saddlelab.lab.user_code import blaming_user_code
from saddlelab.tracking.records import flatten

_OF_THE_ENGINE = ("optimizer.", "schedule.", "constraints.", "run.", "problem.field_scale")
_READ = ("run.seeds", "run.seed", "run.metric", *(f"run.{key}" for key in asdict(Handling())))


class Setup(NamedTuple):
    loop: Loop
    settings: dict[str, Any]  # those that were given, in the types that the function declares
    inputs: Hashes

    def scale(self, metric: str) -> Scale:
        return Scale(self.loop.higher_is_better if metric == self.loop.metric else None)


def is_loop(request: Request) -> bool:
    users_own = "factory" in section_of(request.config, "problem") or "problem" in request.objects
    make_plan(request)  # whose mistakes come first, since making a problem may take long
    with environment(request.env), blaming_user_code():
        return users_own and isinstance(make_subject(request)[0], Loop)


def setup_of(request: Request) -> Setup:
    with environment(request.env):
        loop, given, inputs = make_subject(request)
    assert isinstance(loop, Loop)
    types, settings = parameter_types(loop.train), {}
    for key, value in given.items():
        if key not in loop.settings and ("**" not in types or key in ("seed", "log", *types)):
            advice = suggest(key, loop.settings) if loop.settings else "It takes no settings"
            advice = "run.seed is the first seed" if key == "seed" else advice
            raise InputError(f"problem.{key}: unknown key. {advice}")
        if not _is_plain(value):
            raise InputError(
                f"problem.{key}: must be a number, a text or a list, so that it can be recorded. "
                "Bind anything else to the function with functools.partial"
            )
        whole = key in loop.settings and type(loop.settings[key].default) is int
        value = int(value) if whole and isinstance(value, float) and value.is_integer() else value
        settings[key] = convert(f"problem.{key}", types.get(key, Any), value)
    files = {
        f"problem.{k}": file_hash(path) for k, path in named_files(given, request.home).items()
    }
    return Setup(loop, settings, inputs | files)


def loop_job(request: Request) -> Job:
    _refuse_unread_keys(request)
    setup = setup_of(request)
    loop, plan, section = setup.loop, make_plan(request), request.config["problem"]
    given = {key: value for key, value in section.items() if key != "field_scale"}
    metric = plan.metric or loop.metric
    resolved = {
        "problem": json.loads(json.dumps(plain_defaults(loop) | given | {"name": loop.name})),
        "optimizer": {"name": "loop"},
        "run": {"seeds": plan.seeds, "seed": plan.seed, "metric": metric},
    }
    source = loop_source_hash() if request.folder else ""
    bounds = [setup.scale(metric), loop.at_most, loop.at_least]
    known_by = [request.objects.get(name) for name in ("call", "fingerprint")]
    key = digest([resolved, bounds, setup.inputs, source, request.limits, request.env, known_by])
    return Job(
        **vars(request),
        resolved=resolved | {"tracking": request.config["tracking"]},
        inputs=setup.inputs,
        metric=metric,
        source=source,
        key=key,
        batch_key=key,
        batch_limit=1,
        is_loop=True,
    )


def plain_defaults(loop: Loop) -> dict[str, Any]:
    return {key: own.default for key, own in loop.settings.items() if _is_plain(own.default)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def _refuse_unread_keys(request: Request) -> None:
    """A user who sets `run.steps` or an optimizer must not think that it took effect."""
    usual = flatten(read_yaml(ROOT / "conf" / "config.yaml")) | {"run.dtype": None}
    choices = {"optimizer": "dseg", "schedule": "auto"}
    for choice in (choices | ({} if request.objects else {"problem": "custom"})).items():
        usual |= flatten(sections_of(*choice))
    changed = [k for k, v in flatten(request.config).items() if v != usual.get(k)]
    changed += [f"{name}.name" for name in choices.keys() & request.objects.keys()]
    for key in [*changed, *(text.lstrip("+").partition("=")[0] for text in request.overrides)]:
        if key.startswith(_OF_THE_ENGINE) and key not in _READ:
            raise InputError(
                f"{key.removesuffix('.name')}: plays no part in a Loop, which takes its own steps. "
                "Its settings are the function's arguments, as problem.* keys"
            )


def require_settings(setup: Setup) -> None:
    """A search may draw them, so only a run needs them all."""
    for key, parameter in setup.loop.settings.items():
        if parameter.default is inspect.Parameter.empty and key not in setup.settings:
            raise InputError(f"problem.{key}: has no default, so give it a value")
