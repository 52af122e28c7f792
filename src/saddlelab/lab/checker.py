"""Checks a request before any long work, and gives it the keys that identify it as a job."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from saddlelab.backends.dry_run import takes_tensor_settings
from saddlelab.engine.memory import capacity_for
from saddlelab.engine.settings import PLAIN, is_data, settings_of, structure
from saddlelab.lab.build import build, make_optimizer
from saddlelab.lab.job import Job, Request, all_valid, digest
from saddlelab.lab.loops.check import is_loop, loop_job
from saddlelab.lab.process import environment
from saddlelab.lab.schema import handling_of, tracking_of
from saddlelab.lab.source_hash import source_hash
from saddlelab.lab.start import try_run
from saddlelab.lab.user_code import blaming_user_code


class Checker:
    """Tries one step for each batch that it meets, and not for each job."""

    def __init__(self) -> None:
        self._batch_limits: dict[str, int] = {}

    def all(self, requests: Sequence[Request]) -> list[Job]:
        return all_valid([(request.describe(), partial(self, request)) for request in requests])

    def __call__(self, request: Request) -> Job:
        with environment(request.env), blaming_user_code():
            return self._check(request)

    def _check(self, request: Request) -> Job:
        config, objects = request.config, request.objects
        tracking_of(config), handling_of(config)
        if is_loop(request):
            return loop_job(request)
        problem, setting, plan, inputs = spec = build(request)
        optimizer, settings = setting.optimizer, settings_of(setting.optimizer)
        given = {key: value for key, value in config["optimizer"].items() if key != "search"}
        plain = {key: value for key, value in settings.items() if isinstance(value, PLAIN)}
        resolved: dict[str, Any] = config | {
            "problem": config["problem"] | ({} if "problem" in objects else {"name": problem.name}),
            "optimizer": given | {"name": optimizer.name} | plain,
            "schedule": config["schedule"] | asdict(setting.schedule),
            "run": spec.sections()["run"],
        }
        source = source_hash(problem, optimizer, inputs) if request.folder else ""
        shared = [
            request.problem_sections,
            resolved["run"],
            inputs,
            source,
            request.limits,
            request.env,
            *sorted(request.data.items()),
        ]
        held = {key: value for key, value in settings.items() if not is_data(value)}
        if held:
            original = objects.get("optimizer") or make_optimizer(request)[0]
            held = {key: getattr(original, key, None) for key in held}
        # An object that is made anew may follow from a float, which then cannot differ in a batch.
        together = all(settings[key] is held[key] for key in held)
        together &= takes_tensor_settings(problem, optimizer)
        identities = [id(value) for value in held.values()]
        if objects:  # told apart by what they are, within the call that they were given to
            shared += [objects["call"], id(objects.get("problem")), id(type(optimizer))]
            shared += identities if "optimizer" in objects else []
        fixed = identities if together else resolved["optimizer"]
        batch_key = digest([shared, str(structure(optimizer)), fixed])
        if batch_key not in self._batch_limits:
            try_run(spec)
            self._batch_limits[batch_key] = capacity_for(problem, plan).settings
        return Job(
            **vars(request),
            resolved=resolved,
            inputs=inputs,
            metric=plan.metric or problem.main_metric,
            source=source,
            key=digest([shared, resolved["optimizer"], resolved["schedule"]]),
            batch_key=batch_key,
            batch_limit=self._batch_limits[batch_key],
        )
