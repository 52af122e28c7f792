"""What can be learnt of a method by stepping it against an operator that costs nothing."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saddlelab.backends.rowwise import Rowwise
from saddlelab.core.errors import InputError, Refusal
from saddlelab.core.generators import GlobalGenerators
from saddlelab.core.operator import Operator
from saddlelab.core.problem import Problem
from saddlelab.core.watch import Watch
from saddlelab.engine.modifiers import modified
from saddlelab.engine.oracle import CountingOracle, OutOfCalls, Usage, stream_widths
from saddlelab.engine.settings import settings_of, with_values
from saddlelab.optimizers.base import Optimizer, Reviewed, State, Stepsizes

_MOST_EARLY_STEPS, _MOST_STEPS = 2000, 20_000


class _Identity(Operator):
    def __init__(self, like: Operator) -> None:
        self.sampler, self.components = like.sampler, like.components

    def field(self, x: Tensor) -> Tensor:
        return x.clone()

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return x.clone()

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        return index.new_zeros(*index.shape, 1)


class _FreeOracle(CountingOracle):
    def __init__(self, problem: Problem, budget: int | None = None, settings: int = 1) -> None:
        coins, x = torch.Generator().manual_seed(0), problem.start
        rows = {k: x.new_zeros(()).expand(1, 1, n) for k, n in stream_widths(problem).items()}

        def source(stream: str) -> Tensor:
            tossed = stream == "uniforms"
            row = torch.rand(1, 1, 1, generator=coins).to(x) if tossed else rows[stream]
            return row if stream == "draws" else row.expand(settings, -1, -1)  # as in a run

        free = problem.replaced(operator=_Identity(problem.operator))
        super().__init__(free, source, None, budget)

    def mean(self, x: Tensor, count: int) -> Tensor:
        self.usage.draws += self._charged_for_mean(x, count)
        return x.clone()

    def whole(self, x: Tensor) -> Tensor:
        return self.mean(x, self.components)


class _StepNumber(Tensor):
    """Stands for a Python int. A lookup by it is a branch, and its truth values are 0 and 1."""

    __hash__ = None  # type: ignore[assignment]

    def __neg__(self) -> Tensor:
        return -1 * self

    def __sub__(self, other: Any) -> Tensor:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Tensor:
        return -self + other


class Survey(NamedTuple):
    irregularity: Refusal | None  # why a step after the first may differ from the one before
    usage: Usage  # if not, that of each


def watch_rule(problem: Problem, *rules: Optimizer) -> Watch:
    sets = [player.geometry for player in problem.domain.players]
    code = ("init", "step", "review", "outputs", "project", "prox", "mirror")
    return Watch(*(getattr(part, name, None) for part in (*rules, *sets) for name in code))


@torch.no_grad()
def survey(problem: Problem, optimizer: Optimizer, output: str | None = None) -> Survey:
    """A regular rule does the same operations at each step, so one step can stand for all."""

    def form(state: State) -> Any:
        if not all(isinstance(value, Tensor) for value in vars(state).values()):
            raise Refusal("state that is not a tensor")
        return {name: (value.shape, value.dtype) for name, value in vars(state).items()}

    own, x, oracle = with_values(optimizer, {}), problem.start[None, None], _FreeOracle(problem)
    rule, watch = modified(own, problem, output), watch_rule(problem, own)
    size, suspect = x[..., :1] * 0 + 1e-3, "an error in a trial step"
    try:
        watch.check_traceable()
        if watch.type_tests:
            raise Refusal(f"its use of {watch.type_tests[0]}, which a trace cannot follow")
        with watch.trial(), GlobalGenerators(0) as generators:
            state = rule.step(rule.init(x.clone(), oracle), oracle, Stepsizes(size, size, 1))
            first, oracle.usage, t = form(state), Usage(), (0 * size + 2).as_subclass(_StepNumber)
            suspect = "its use of sizes.t as a Python number"
            with Rowwise(None, [*vars(state).values()]).around(oracle) as watched:
                state = rule.step(state, watched, Stepsizes(size, size, t))
            if generators.drawn():
                raise Refusal("its draws from a global generator; use oracle.uniform and .normal")
        if form(state) != first:
            raise Refusal("state whose names or shapes change from step to step")
    except Exception as error:  # a mistake in the rule will show in the run
        return Survey(Refusal(str(error) if isinstance(error, Refusal) else suspect), Usage())
    return Survey(None, oracle.usage)


def takes_tensor_settings(problem: Problem, optimizer: Optimizer) -> bool:
    """False for a rule that needs its floats as plain numbers, say for an `if` or for `math`."""
    settings = settings_of(optimizer)
    if not any(type(value) is float for value in settings.values()):
        return True
    return _learnt(_takes_tensors, problem, type(optimizer), _alike(settings))


def _alike(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: 0.6 if type(value) is float else value for key, value in settings.items()}


def _learnt(
    trial: Callable[..., Any], problem: Problem, kind: type, settings: dict[str, Any], *more: Any
) -> Any:
    """What `trial` finds of a rule. It is remembered, until the rule's Python state changes."""
    hashable = all(isinstance(value, Hashable) for value in settings.values())
    remembered = _remembered if hashable else _remembered.__wrapped__
    question = trial, problem, kind, tuple(settings.items()), *more
    found, watch = remembered(*question)
    if watch.changed():  # say a global that was edited since, in a notebook
        _remembered.cache_clear()
        found, _ = remembered(*question)
    return found


@lru_cache(maxsize=256)
def _remembered(
    trial: Callable[..., Any], problem: Problem, kind: type, settings: tuple, *more: Any
) -> tuple[Any, Watch]:
    rule = with_values(object.__new__(kind), dict(settings))
    watch = watch_rule(problem, rule)
    return trial(problem, rule, watch, *more), watch


@torch.no_grad()
def _takes_tensors(problem: Problem, optimizer: Optimizer, _: Watch) -> bool:
    x = problem.start.expand(2, 1, -1)
    floats = {k: v + 0 * x[..., :1] for k, v in settings_of(optimizer).items() if type(v) is float}
    rule, sizes = with_values(optimizer, floats), [1e-3 + 0 * x[..., :1]] * 2
    if (watch := watch_rule(problem, rule)).used_up or watch.type_tests:
        return False
    try:
        mode = Rowwise((2, 1), list(floats.values()))
        with (
            watch.undone(),
            GlobalGenerators(0),
            mode.around(_FreeOracle(problem, settings=2)) as oracle,
        ):
            state = rule.init(x.clone(), oracle)
            for t in (1, 2):
                state = rule.step(state, oracle, Stepsizes(sizes[0], sizes[1], t))
    except Exception:
        return False
    return True


def expected_steps(problem: Problem, optimizer: Optimizer, budget: int, seed: int) -> int:
    """How many steps will fit in a budget of calls, for the schedule and the records to go by.

    It is exact unless the cost depends on chance or on the field. The run does its own counting.
    """
    settings = settings_of(optimizer)
    if takes_tensor_settings(problem, optimizer):  # then its floats cannot decide its cost
        settings = _alike(settings)
    steps = _learnt(_counted_steps, problem, type(optimizer), settings, budget, seed)
    if steps < 1:
        raise InputError(f"run.calls: {budget} is not enough for one step of {optimizer.name}")
    return steps


@torch.no_grad()
def _counted_steps(problem: Problem, rule: Optimizer, watch: Watch, budget: int, seed: int) -> int:
    x = problem.start[None, None]
    size = x[..., :1] * 0 + 1e-3

    def costs(times: Iterable[int], most: int | None = None) -> Iterator[Fraction | int]:
        """Calls and Jacobian products so far: at the start, and after each step."""
        oracle = _FreeOracle(problem, most)
        try:
            with watch.undone(), GlobalGenerators(seed):
                state = rule.init(x.clone(), oracle)
                yield oracle.usage.cost
                for t in times:
                    state = rule.step(state, oracle, Stepsizes(size.clone(), size.clone(), t))
                    yield oracle.usage.cost
        except OutOfCalls:
            return

    if watch.used_up:  # a dry run would use up what the real one needs
        return budget
    times = [1, 2]
    if survey(problem, rule).irregularity:
        # A cost that is the same for the first steps and for some late ones is taken to be so.
        early = min(max(20, 10 * problem.operator.components), _MOST_EARLY_STEPS, budget)
        times = [*range(1, early), *(t for n in range(8) if (t := early * 4**n) <= budget), budget]
    first, *later = [*costs(times)]
    if len(paces := {after - before for before, after in pairwise([first, *later])}) > 1:
        spent = [*costs(range(1, _MOST_STEPS + 1), budget)]
        if len(spent) <= _MOST_STEPS:
            return len(spent) - 1
        return int(_MOST_STEPS * budget / (spent[-1] or budget))
    pace, review = max(paces) or 1, 0
    steps = (budget - first) // pace
    if isinstance(rule, Reviewed):
        oracle = _FreeOracle(problem)
        rule.review(rule.init(x, _FreeOracle(problem)), oracle, 2)
        while (review := rule.next_review(review)) <= steps:
            first += oracle.usage.whole_calls + oracle.usage.products
            steps = max(review - 1, (budget - first) // pace)
    return steps
