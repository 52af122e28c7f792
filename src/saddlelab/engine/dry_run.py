"""What can be learnt of a method by stepping it against an oracle that costs nothing."""

import copy
from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from functools import lru_cache, partial
from itertools import count, pairwise, takewhile

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.generators import GlobalGenerators
from saddlelab.core.problem import Problem
from saddlelab.engine.oracle import CountingOracle, blank_source
from saddlelab.engine.settings import settings_of, with_values
from saddlelab.optimizers.base import Optimizer, Reviewed, Stepsizes


def _free_oracle(problem: Problem, x: Tensor) -> CountingOracle:
    free = copy.copy(problem)
    vars(free).update(sampled_field=lambda x, sample: x + 0 * sample.sum(-1, keepdim=True))
    vars(free).update(player_field=lambda x, sample, player: x[..., problem.slices[player]])
    vars(free).update(vjp=lambda x, sample, vector: vector)
    return CountingOracle(free, blank_source(problem, x))


def _costs(
    problem: Problem, optimizer: Optimizer, times: Iterable[int], settings: int = 1
) -> Iterator[Fraction | int]:
    """Oracle calls and Jacobian products so far: at the start, and after each step."""
    x = problem.start.expand(settings, 1, -1)
    size, oracle = x.new_full((settings, 1, 1), 1e-3), _free_oracle(problem, x)
    state = optimizer.init(x, oracle)
    yield oracle.usage.calls + oracle.usage.products
    for t in times:
        state = optimizer.step(state, oracle, Stepsizes(size, size, t))
        yield oracle.usage.calls + oracle.usage.products


def _review_cost(problem: Problem, optimizer: Reviewed) -> int:
    x = problem.start.expand(1, 1, -1)
    state, oracle = optimizer.init(x, _free_oracle(problem, x)), _free_oracle(problem, x)
    optimizer.review(state, oracle, 2)
    return oracle.usage.whole_calls + oracle.usage.products


def steps_within(problem: Problem, optimizer: Optimizer, budget: int, seed: int) -> int:
    """The most steps whose oracle calls and Jacobian products fit in `budget`."""
    settings = settings_of(optimizer)
    if takes_tensor_settings(problem, optimizer):  # then its floats cannot decide its cost
        settings = {
            key: 0.6 if isinstance(value, float) else value for key, value in settings.items()
        }
    hashable = all(isinstance(value, Hashable) for value in settings.values())
    count_steps = _steps_within if hashable else _steps_within.__wrapped__
    steps_for = partial(count_steps, problem, type(optimizer), tuple(settings.items()), seed=seed)
    steps = steps_for(budget)
    if isinstance(optimizer, Reviewed):
        cost, review, left = _review_cost(problem, optimizer), optimizer.next_review(0), budget
        while review <= steps:
            left -= cost
            steps, review = max(review - 1, steps_for(left)), optimizer.next_review(review)
    if steps < 1:
        raise InputError(f"run.calls: {budget} is not enough for one step of {optimizer.name}")
    return steps


@lru_cache(maxsize=256)
@torch.no_grad()
def _steps_within(problem: Problem, kind: type, settings: tuple, budget: int, seed: int) -> int:
    optimizer = with_values(object.__new__(kind), dict(settings))
    # A cost that is the same for the first steps and for some late ones is taken to be constant.
    early = max(20, 10 * problem.components)
    times = [
        *range(1, early),
        *(early * 4**power for power in range(8) if early * 4**power <= budget),
    ]
    with GlobalGenerators(seed) as generators:
        first, *later = _costs(problem, optimizer, times)
    paces = {after - before for before, after in pairwise([first, *later])}
    if len(paces) == 1 and not generators.used:  # a coin may decide the cost of any step
        steps = (budget - first) // (max(paces) or 1)
        # A cost may begin to grow between the late steps, so try the very last one too.
        with generators:
            *_, before, after = _costs(problem, optimizer, (1, max(1, steps)))
        if after - before in paces and not generators.used:
            return steps
    with GlobalGenerators(seed):
        costs = _costs(problem, optimizer, count(1))
        return sum(1 for _ in takewhile(lambda cost: cost <= budget, costs)) - 1


@torch.no_grad()
def takes_tensor_settings(problem: Problem, optimizer: Optimizer) -> bool:
    """False for a rule that needs its floats as plain numbers, say for an `if` or for `math`."""
    floats = {
        key: problem.start.new_full((2, 1, 1), value)
        for key, value in settings_of(optimizer).items()
        if isinstance(value, float)
    }
    try:
        if floats:
            with GlobalGenerators(0):
                list(_costs(problem, with_values(optimizer, floats), (1, 2), settings=2))
    except Exception:
        return False
    return True
