"""An optimizer's own `step`, traced together with its problem's field and compiled."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.generators import GlobalGenerators
from saddlelab.core.problem import Problem
from saddlelab.engine.native.kernel import Kernel
from saddlelab.engine.native.program import CannotCompile, Untraceable
from saddlelab.engine.oracle import STREAMS, CountingOracle, Source, Usage, stream_widths
from saddlelab.engine.purity import Reach
from saddlelab.engine.settings import Stack, by_player
from saddlelab.optimizers.base import Optimizer, State, is_built_in

log = logging.getLogger(__name__)

Samples = dict[str, Tensor]  # by stream: `[1, seeds, steps, draws a step, width]`
DISAGREEMENT = "a compiled step that gave other numbers than torch"


def repays_compiling(steps: int, trajectories: int) -> bool:
    """Whether torch would take longer than the compiler, some 0.3 s.

    No clock or cache has a say, so the same command always takes the same path.
    """
    return steps * (60e-6 + 1e-6 * trajectories) > 0.3


def report_fallback(rule: Optimizer, reason: Untraceable, *, asked: bool) -> None:
    """Quiet only where nothing can be done about it: a method of ours that never compiles."""
    expected = is_built_in(rule) and not asked and not isinstance(reason, CannotCompile)
    level = logging.DEBUG if expected else logging.WARNING
    log.log(level, "%s runs in torch, uncompiled, %s", rule.name, reason.because)


class CompiledSteps:
    """Raises `Untraceable` unless one compiled step agrees with one step in torch."""

    def __init__(
        self, problem: Problem, stack: Stack, state: State, t: int, sample: Tensor | None = None
    ) -> None:
        """`sample` is one to try it on, where a row of ones is none."""
        self._problem, self._stack, self._names = problem, stack, list(vars(state))
        if not all(isinstance(value, Tensor) for value in vars(state).values()):
            raise Untraceable("state that is not a tensor")
        sizes = stack.stepsizes(t, 1)
        widths = stream_widths(problem).items()
        rows = {name: state.x.new_ones(1, state.x.shape[1], width) for name, width in widths}
        if sample is not None:
            rows["draws"] = sample.expand(1, state.x.shape[1], -1)
        with _without_effects(stack.rule):
            expected, self.usage = self._in_torch(state, sizes, rows.__getitem__)
        # How many rows a step takes from each stream that it uses.
        self.draws = {name: count for name in STREAMS if (count := vars(self.usage)[name])}
        samples = {
            k: rows[k][:, :, None, None].repeat(1, 1, 1, n, 1) for k, n in self.draws.items()
        }
        try:
            self._kernel = Kernel(self._body, *self._inputs(state, sizes, samples))
        except Untraceable:
            raise
        except Exception as error:
            # The step has just run on tensors, so only the stand-ins can be at fault.
            said = " ".join(str(error).replace("Symbol", "Tensor").split())[:120]
            raise Untraceable(f"an operation that has no translation ({said})") from error
        _compare(self(state, sizes, samples), expected)

    def _in_torch(self, state: State, sizes: Tensor, source: Source) -> tuple[State, Usage]:
        """One step, on a copy that the rule cannot spoil the run's state through."""
        count = len(self._stack)
        oracle = CountingOracle(self._problem, lambda k: for_all_settings(k, source(k), count))
        gamma, eta, t = sizes[:, :, 0].split(1, -1)
        copied = State(**{name: value.clone() for name, value in vars(state).items()})
        stepsizes = by_player(gamma, eta, int(t.flatten()[0]), self._stack.factors)
        return self._stack.optimizer.step(copied, oracle, stepsizes), oracle.usage

    def _body(self, carried: list[Any], fixed: list[Any], per_step: list[Any]) -> list[Any]:
        sizes, *samples = per_step
        factors = None if self._stack.factors is None else fixed.pop()
        state = self._stack.optimizer_with(fixed).step(
            State(**dict(zip(self._names, carried, strict=True))),
            CountingOracle(self._problem, self._one_by_one(samples)),
            by_player(sizes[..., 0:1], sizes[..., 1:2], sizes[..., 2:3].as_int(), factors),
        )
        if set(vars(state)) != set(self._names):
            raise Untraceable("state whose names change from step to step")
        return [vars(state)[name] for name in self._names]

    def _one_by_one(self, of_one_step: list[Any]) -> Source:
        rows = {
            name: iter([block[:, :, index] for index in range(count)])
            for (name, count), block in zip(self.draws.items(), of_one_step, strict=True)
        }
        return lambda name: next(rows[name])

    def _inputs(self, state: State, sizes: Tensor, samples: Samples) -> tuple[list[Tensor], ...]:
        factors = [] if self._stack.factors is None else [self._stack.factors]
        carried = [vars(state)[name] for name in self._names]
        return carried, [*self._stack.varying.values(), *factors], [sizes, *samples.values()]

    def __call__(self, state: State, sizes: Tensor, samples: Samples) -> State:
        carried = self._kernel(*self._inputs(state, sizes, samples))
        return State(**dict(zip(self._names, carried, strict=True)))

    def checked(self, state: State, sizes: Tensor, samples: Samples) -> State:
        """The same steps. Raises `Untraceable` if torch disagrees with the last of them."""
        if sizes.shape[2] > 1:
            state = self(state, sizes[:, :, :-1], {k: v[:, :, :-1] for k, v in samples.items()})
        source = self._one_by_one([block[:, :, -1] for block in samples.values()])
        expected, _ = self._in_torch(state, sizes[:, :, -1:], source)
        state = self(state, sizes[:, :, -1:], {k: v[:, :, -1:] for k, v in samples.items()})
        _compare(state, expected)
        return state


def for_all_settings(stream: str, row: Tensor, settings: int) -> Tensor:
    """A rule's own numbers come shaped like its points; samples stay shared."""
    return row if stream == "draws" else row.expand(settings, -1, -1)


@contextmanager
def _without_effects(rule: Optimizer) -> Iterator[None]:
    """Around a trial step, which must leave no mark: it is not one of the run's."""
    if is_built_in(rule):
        yield
        return
    reach = Reach(rule)
    if reach.doubts:
        raise Untraceable(reach.doubts[0])
    before = [tensor.clone() for tensor in reach.tensors]
    with GlobalGenerators(0) as generators:
        yield
    changed = [pair for pair in zip(reach.tensors, before, strict=True) if not torch.equal(*pair)]
    for tensor, old in changed:
        tensor.copy_(old)
    if changed:
        raise Untraceable("a tensor outside its State that it changes")
    if generators.used:
        raise Untraceable("its draws from a global generator; oracle.uniform and .normal compile")


def _compare(ours: State, theirs: State) -> None:
    if vars(ours).keys() != vars(theirs).keys() or not all(
        agree(value, vars(theirs)[name], theirs.x) for name, value in vars(ours).items()
    ):
        raise Untraceable(DISAGREEMENT)


def agree(ours: Tensor, theirs: Any, x: Tensor) -> bool:
    """Equal up to rounding, on each trajectory whose point `x` has not blown up."""
    if not isinstance(theirs, Tensor) or theirs.dtype != ours.dtype:
        return False
    if ours.shape[2:] != theirs.shape[2:]:
        return False
    ours, theirs, x = (t.reshape(*t.shape[:2], -1) for t in (ours, theirs.expand_as(ours), x))
    limits, length = torch.finfo(ours.dtype), x.abs().amax(-1, keepdim=True)
    size = theirs.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
    # A field near its zero is a difference of terms as large as the point, and rounds as they do.
    allowed = limits.eps**0.6 * size + 100 * limits.eps * length + limits.tiny
    same = ((ours - theirs).abs() <= allowed) | (ours == theirs) | (ours.isnan() & theirs.isnan())
    return bool((same | ~(length < limits.max**0.25)).all())
