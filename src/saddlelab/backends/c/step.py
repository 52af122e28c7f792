"""A rule's own `step`, traced into C together with its problem's field."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from saddlelab.backends.batch import Batch, Position
from saddlelab.backends.c.compiler import find_compiler
from saddlelab.backends.c.formula import MOST_COORDINATES, Formula
from saddlelab.backends.c.kernel import Kernel
from saddlelab.backends.compiled import CompiledSteps, Samples
from saddlelab.core.errors import Refusal
from saddlelab.engine.oracle import CountingOracle, stream_widths
from saddlelab.engine.settings import by_player
from saddlelab.optimizers.base import State

_TURNS = 3  # instances take turns, and share one compiled step


class StepsInC(CompiledSteps):
    def __init__(self, batch: Batch, at: Position) -> None:
        super().__init__(batch, batch.game.traced() if batch.game else None)
        self.one_thread = True  # torch's threads would spin on the cores that the kernel needs
        self._stack, self._names = batch.stack, list(vars(at.state))
        self._formula, self._traced, widths = None, batch.problem, stream_widths(batch.problem)
        if batch.game:
            self._formula = Formula(batch.game)
            self._traced = batch.problem.replaced(operator=self._formula)
            widths["draws"] += self._formula.ahead.width
            self.most_steps = self._formula.ahead.most_steps(batch.plan.seeds * self._usage.draws)
        like, seeds = at.state.x, batch.plan.seeds
        samples = {k: like.new_ones(1, seeds, 1, n, widths[k]) for k, n in self.draws.items()}
        try:
            self._kernel = Kernel(self._body, *self._inputs(at, samples, 1))
        except Refusal:
            raise
        except Exception as error:
            # The step has run on tensors, so only the stand-ins can be at fault.
            said = " ".join(str(error).replace("Symbol", "Tensor").split())[:120]
            raise Refusal(f"an operation that has no translation ({said})") from error

    def _body(self, carried: list[Any], fixed: list[Any], per_step: list[Any]) -> list[Any]:
        sizes, *samples = per_step
        rows = {
            name: iter([block[:, :, index] for index in range(count)])
            for (name, count), block in zip(self.draws.items(), samples, strict=True)
        }
        factors = None if self._stack.factors is None else fixed.pop()
        state = self._stack.optimizer_with(fixed).step(
            State(**dict(zip(self._names, carried, strict=True))),
            CountingOracle(self._traced, lambda name: next(rows[name])),
            by_player(sizes[..., 0:1], sizes[..., 1:2], sizes[..., 2:3].as_int(), factors),
        )
        return [vars(state)[name] for name in self._names]

    def _inputs(self, at: Position, samples: Samples, steps: int) -> tuple[list[Tensor], ...]:
        stack, carried = self._stack, [vars(at.state)[name] for name in self._names]
        fixed = [*stack.varying.values(), *([] if stack.factors is None else [stack.factors])]
        return carried, fixed, [stack.stepsizes(at.step + 1, steps), *samples.values()]

    def _take(self, at: Position, samples: Samples, steps: int) -> tuple[State, dict[str, Tensor]]:
        if self._formula and "draws" in samples:
            samples = samples | {"draws": self._formula.with_numbers(samples["draws"])}
        carried = self._kernel(*self._inputs(at, samples, steps))
        return State(**dict(zip(self._names, carried, strict=True))), {}


def _may_compile(batch: Batch, at: Position) -> bool:
    parts = [batch.problem.operator, *(player.geometry for player in batch.problem.domain.players)]
    return at.step > 0 and at.state.x.is_cpu and all(getattr(p, "compiles", True) for p in parts)


def closed_form(batch: Batch, at: Position) -> StepsInC | None:
    """No clock or cache has a say, so the same command always takes the same route."""
    plan = batch.plan
    seconds = plan.steps * (_TURNS if plan.instances else 1) * (60e-6 + 1e-6 * batch.size)
    suits = not batch.game and _may_compile(batch, at)
    return StepsInC(batch, at) if suits and plan.wants_compiling(seconds > 0.3) else None


def formula(batch: Batch, at: Position) -> StepsInC | None:
    game = batch.game
    if not game or at.state.x.shape[-1] > MOST_COORDINATES or not _may_compile(batch, at):
        return None
    repays = game.cost.repays_tracing(game.evaluations(batch.survey.usage), game.rows)
    return StepsInC(batch, at) if batch.plan.wants_compiling(repays) and find_compiler() else None
