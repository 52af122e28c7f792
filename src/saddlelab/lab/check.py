"""`check`: runs a method or a game on each route, with a resume and a count of its calls."""

import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from saddlelab.backends.routes import BACKENDS, REHEARSALS, Backend
from saddlelab.core.errors import InputError, check_choice, first_line
from saddlelab.core.generators import seeded
from saddlelab.core.problem import Problem
from saddlelab.core.registry import find_class
from saddlelab.engine.loop import Monitor, Run
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording
from saddlelab.lab.catalogue import choices, with_declared_settings
from saddlelab.lab.process import only_errors
from saddlelab.lab.start import Spec, specify, start_run
from saddlelab.lab.user_code import blaming_user_code, load
from saddlelab.optimizers.base import Optimizer
from saddlelab.schedules import Auto, Power

_STEPS, _SEEDS = 40, 3
# Small steps, so that a run does not magnify its roundings. The problem is the first that suits.
_GENTLE, _SHARE = Power(0.1, 0.03, 0.2, 0.7, 9.0), 0.1
_PROBLEMS: dict[str, dict[str, Any]] = {
    "quartic": {"dim": 2, "sigma": 0.1},
    "finite_sum": {"dim": 2},
    "matrix_game": {"payoff": np.array([[0.0, 2, -1], [-1, 0, 1], [1, -1, 0]])},
}


class Finding(NamedTuple):
    question: str
    holds: bool
    detail: str


@dataclass(frozen=True, repr=False)
class Findings:
    subject: str
    findings: Sequence[Finding]

    @property
    def ok(self) -> bool:
        """Whether it batches, resumes and counts rightly. Without compiling it is only slower."""
        return all(found.holds for found in self.findings if found.question != "compiles")

    def __repr__(self) -> str:
        lines = [f"  {q:<18}{'yes' if ok else 'NO':<5}{said}" for q, ok, said in self.findings]
        return "\n".join([self.subject, *lines])


def check(subject: Any, *other: Any, compile: bool = False) -> Findings:
    """Whether a method or a game batches, compiles, resumes and counts its calls rightly.

    `other` is the problem to try a method on, or the method to try a game with. Compiling a network
    takes a minute, so that is skipped unless `compile` is true.

    The findings print as a table. Their `ok` is false if the code does not batch, resume or count
    rightly.
    """
    given = [_instance(one) for one in (subject, *other)]
    problems = [one for one in given if isinstance(one, Problem)]
    (rule,) = [one for one in given if isinstance(one, Optimizer)][:1] or [_instance("dseg")]
    if len(given) > 2 or (other and len(problems) != 1):
        raise InputError("check: takes a method, a problem, or one of each")
    if problems:
        usual = specify(problems[0], rule, Auto(), Plan(_STEPS, dtype=None)).setting.schedule
        schedule = replace(usual, gamma1=_SHARE * usual.gamma1, eta1=_SHARE * usual.eta1)
    else:
        ours = [find_class("problem", name)(**keys) for name, keys in _PROBLEMS.items()]
        problems, schedule = [p for p in ours if not rule.objection(p)] + ours, _GENTLE
    spec = specify(problems[0], rule, schedule, Plan(_STEPS, _SEEDS, dtype=None, compile=False))
    with only_errors("saddlelab.backends"):  # the findings say what the runs would
        trial = _Trial(spec, BACKENDS if compile else REHEARSALS)
        found = [*trial.routes(), trial.resume(), trial.count()]
    return Findings(f"{rule.name} on {spec.problem.name}: {_SEEDS} seeds, {_STEPS} steps", found)


def command(subjects: Sequence[str], compile: bool) -> None:
    """Each is a name, or `file.py:name` for what that makes with its defaults."""
    with blaming_user_code():
        given = [load("check", word, Path.cwd())[0] if ":" in word else word for word in subjects]
        print(findings := check(*given, compile=compile))
    sys.exit(0 if findings.ok else 1)


def _instance(given: Any) -> Any:
    if isinstance(given, str):
        groups = {name: group for group in ("optimizer", "problem") for name in choices(group)}
        check_choice("check", given, groups.keys() - {"custom"})
        given = find_class(groups[given], given)
    if callable(given) and not isinstance(given, Optimizer | Problem):
        with seeded(0):
            given = with_declared_settings(given)()
    if not isinstance(given, Optimizer | Problem):
        raise InputError(f"check: takes a method, a Game or a name, not {type(given).__name__}")
    return given


class _Trial:
    def __init__(self, spec: Spec, backends: Sequence[Backend]) -> None:
        self._spec, self._backends = spec, backends
        self._alone = _completed(self._start([]))  # a mistake in the code shows here, as it is

    def _start(self, backends: Sequence[Backend], **changes: Any) -> Run:
        problem, setting, plan, _ = self._spec
        return start_run(problem, [setting], replace(plan, **changes), backends=backends)

    def routes(self) -> Iterator[Finding]:
        """Each fast route in turn is offered first, and its end is set against the reference's."""
        taken: dict[str, Finding] = {}
        for first, backend in enumerate(self._backends):
            if backend.name in taken and taken[backend.name].holds:
                continue
            run = self._start(self._backends[first:], compile=backend.compiles)
            result, process = _completed(run), vars(run.process)
            if result.notes["backend"] == backend.name:
                taken[backend.name] = self._finding(backend, result, process["meter"].refusals)
            elif why := process["refusals"].get(backend.name) or process["only_alone"]:
                taken[backend.name] = Finding(_question(backend), False, why.because)
        for question in ("batches", "compiles"):
            found = [own for own in taken.values() if own.question == question]
            fallback = Finding(question, True, "that would gain nothing here, so it is not tried")
            yield next((own for own in found if own.holds), found[-1] if found else fallback)

    def _finding(self, backend: Backend, result: Recording, slow_metrics: dict) -> Finding:
        gap = _distance(result, self._alone)
        allowed = float(np.finfo(next(iter(result.points.values())).dtype).eps) ** 0.3
        ending = f"{gap:.0e} from the reference" if gap else "with the reference's numbers"
        detail = f"on the route {backend.name!r}, which ends {ending}"
        for name, why in () if backend.compiles else slow_metrics.items():
            detail += f". The metric {name} is taken one seed at a time, {why.because}"
        return Finding(_question(backend), gap < allowed, detail)

    def resume(self) -> Finding:
        file = io.BytesIO()

        class SaveHalfway(Monitor):
            def proceed(self, run: Run) -> bool:
                if run.process.step <= _STEPS // 2:
                    snapshots[:] = [run.snapshot()]
                return True

        snapshots: list[Any] = []
        (whole,) = self._start(self._backends).complete(SaveHalfway())
        try:
            torch.save(snapshots[0], file)
            saved = torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True)
        except Exception as error:
            return Finding("resumes", False, f"no checkpoint holds its State: {first_line(error)}")
        (run := self._start(self._backends)).restore(saved)
        if _distance(_completed(run), whole) > 0:
            return Finding("resumes", False, "it keeps something outside its State and its buffers")
        return Finding("resumes", True, "from a checkpoint, to the same numbers")

    def count(self) -> Finding:
        """A budget must end the run where a run of that many steps has made those calls."""
        spent = self._alone.oracle_calls + self._alone.jacobian_products
        if not spent:
            return Finding("counts its calls", False, "it never calls its oracle")
        result = _completed(self._start(self._backends, calls=spent))
        used, steps = result.oracle_calls + result.jacobian_products, int(result.steps[-1])
        holds = used <= spent and (steps >= _STEPS or result.status == "diverged")
        detail = f"{used:,} of a budget of {spent:,}, in {steps} steps"
        return Finding("counts its calls", holds, detail)


def _completed(run: Run) -> Recording:
    return run.complete(Monitor())[0]


def _question(backend: Backend) -> str:
    return "compiles" if backend.compiles else "batches"


def _distance(ours: Recording, theirs: Recording) -> float:
    """The largest difference of their last points, as a part of the largest coordinate."""
    pairs = [(ours.points[output], points) for output, points in theirs.points.items()]
    gaps = [np.nan_to_num(abs(a - b), nan=np.inf)[~(np.isnan(a) & np.isnan(b))] for a, b in pairs]
    size = max(float(np.nan_to_num(abs(b)).max()) for _, b in pairs) or 1.0
    return max(float(gap.max(initial=0)) for gap in gaps) / size
