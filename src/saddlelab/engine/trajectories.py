"""A batch of trajectories, and how it takes steps."""

from collections.abc import ItemsView, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, located
from saddlelab.core.generators import GlobalGenerators
from saddlelab.core.problem import Problem
from saddlelab.engine.compiled import (
    CompiledSteps,
    for_all_settings,
    repays_compiling,
    report_fallback,
)
from saddlelab.engine.games.choice import Choice
from saddlelab.engine.games.field import FastField
from saddlelab.engine.games.formula import Formula
from saddlelab.engine.modifiers import modified
from saddlelab.engine.native.program import Untraceable
from saddlelab.engine.oracle import CountingOracle, Usage
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting, Stack
from saddlelab.engine.streams import Streams
from saddlelab.engine.threads import torch_on_one_thread
from saddlelab.optimizers.base import NeedsSimplex, Optimizer, Reviewed, State, is_built_in

# A trajectory has diverged once it is a million times longer than any sane one.
DIVERGED_NORM2 = 1e12
_TURNS = 3  # instances take turns, and share one compiled step


class Trajectories:
    """Every setting with every seed, as `[settings, seeds, n]` tensors."""

    def __init__(self, problem: Problem, settings: Sequence[Setting], plan: Plan) -> None:
        self._plan, self._rule = plan, settings[0].optimizer
        self._limit = DIVERGED_NORM2 * problem.typical_norm2()
        if _repays_rotating(problem, settings, plan):
            problem = problem.rotated() or problem
        self.problem = problem.to(torch.device(plan.device), plan.torch_dtype)
        field = self.problem.swap_field(lambda plain: FastField(plain, len(settings) * plan.seeds))
        self._game = Choice(field, plan, self.problem.start) if field else None
        self._formula: Formula | None = None
        self._stack = Stack(
            settings, self.problem, lambda rule: modified(rule, self.problem, plan.output)
        )
        self._compiled: CompiledSteps | None = None
        self.generators = GlobalGenerators(plan.seed)
        self._open_streams({})
        x = self.problem.first_points(len(settings), plan.seed_list)
        if not problem.closed_form:  # a game's seeds may have starts of their own
            _check_starts(self._rule, self.problem, x)
        with self._seeded():
            self.state = self._checked(self._stack.optimizer.init(x, self._oracle), x, "init")
        self.step = 0
        steps = plan.steps * (_TURNS if plan.instances else 1)
        self._may_compile = problem.closed_form and plan.wants_compiling(
            repays_compiling(steps, len(settings) * plan.seeds)
        )

    def _open_streams(self, bookmarks: dict[str, Any]) -> None:
        self._streams = Streams(self.problem, self._plan.seed_list, self._adopt, bookmarks)
        self._oracle = CountingOracle(self.problem, self._draw)

    def _draw(self, stream: str) -> Tensor:
        return for_all_settings(stream, self._streams[stream].draw(), len(self._stack))

    def _seeded(self) -> AbstractContextManager[Any]:
        """A user's rule may draw from the global generators, which then follow the run's seed."""
        return nullcontext() if is_built_in(self._rule) else self.generators

    def _adopt(self, samples: Tensor) -> Tensor:
        with self._beside_the_pool():
            return self.problem.adopted(samples)

    def _beside_the_pool(self) -> AbstractContextManager[None]:
        return torch_on_one_thread() if self._compiled else nullcontext()

    def _surroundings(self) -> AbstractContextManager[Any]:
        if self._game and not self._compiled:
            return self._game.surroundings(self.state.x)
        return self._beside_the_pool()

    @property
    def usage(self) -> Usage:
        return self._oracle.usage

    def advance(self, steps: int) -> None:
        last = self.step + steps
        with self._seeded():
            while isinstance(self._rule, Reviewed) and self._rule.next_review(self.step) <= last:
                self._advance_to(self._rule.next_review(self.step))
                with self._surroundings():
                    self.state = self._stack.unmodified.review(self.state, self._oracle, self.step)
            self._advance_to(last)

    def _advance_to(self, last: int) -> None:
        while self.step < last:
            if self.step == 0:  # a method's state may take its full form only with this one
                self._take_first_step()
            elif self._may_compile:
                try:
                    self._advance_compiled(last - self.step)
                except Untraceable as reason:
                    self._may_compile, self._compiled = False, None
                    self._brief_game()
                    report_fallback(self._rule, reason, asked=bool(self._plan.compile))
            else:
                with self._surroundings():
                    self._advance_eagerly(last - self.step)

    def _take_first_step(self) -> None:
        before = self._game.field.calls if self._game else 0
        with self._surroundings():
            self._advance_eagerly(1)
        if self._game:
            self._choose_for_game(self._game, self._game.field.calls - before)

    def _choose_for_game(self, game: Choice, calls_a_step: int) -> None:
        game.calls_a_step = calls_a_step
        self._formula = game.formula()
        self._may_compile = self._formula is not None
        self._brief_game()

    def _brief_game(self) -> None:
        if self._game and self.step and not self._may_compile:
            self._game.leave_to_torch(self.step)

    def _advance_eagerly(self, steps: int) -> None:
        state, stack = self.state, self._stack
        with nullcontext() if stack.factors is None else _explaining_wide_stepsizes():
            for t in range(self.step + 1, self.step + steps + 1):
                state = stack.optimizer.step(state, self._oracle, stack.at(t))
            self.state = self._checked(state, self.state.x, "step")
        self.step += steps

    def _advance_compiled(self, most: int) -> None:
        """If this raises `Untraceable`, nothing has moved, and torch can take the same steps."""
        formula, t = self._formula, self.step + 1
        if self._compiled is None:
            sample = formula.trial_sample() if formula else None
            self._compiled = CompiledSteps(self.problem, self._stack, self.state, t, sample)
        compiled = self._compiled
        ahead = {name: self._streams[name].ahead() for name in compiled.draws}
        if formula and "draws" in ahead:
            with torch_on_one_thread():
                ahead["draws"] = formula.spelled_out(ahead["draws"], compiled.draws["draws"])
        steps = min([most, *(ahead[k].shape[2] // count for k, count in compiled.draws.items())])
        if steps == 0:  # this step's samples lie in two blocks
            self._advance_eagerly(1)
            return
        samples = {
            name: ahead[name][:, :, : steps * count].unflatten(2, (steps, count))
            for name, count in compiled.draws.items()
        }
        # A user's rule is checked in each stretch, and a user's game as the steps double.
        doubles = formula and (t - 1).bit_length() < (t - 1 + steps).bit_length()
        take = compiled.checked if doubles or not is_built_in(self._rule) else compiled
        self.state = take(self.state, self._stack.stepsizes(t, steps), samples)
        for name, count in compiled.draws.items():
            self._streams[name].skip(steps * count)
        self.usage.add(compiled.usage, steps)
        self.step += steps

    def _checked(self, state: State, like: Tensor, method: str) -> State:
        if not isinstance(state, State) or getattr(state.x, "shape", None) != like.shape:
            where = located(getattr(self._rule, method))
            raise InputError(f"{where} must return State(x), with x shaped like the x it was given")
        return state

    def points(self) -> dict[str, Tensor]:
        return {name: self.problem.reported(x) for name, x in self._outputs()}

    def _outputs(self) -> ItemsView[str, Tensor]:
        return self._stack.optimizer.outputs(self.state).items()

    def measure(self) -> tuple[dict[str, dict[str, Tensor]], Tensor]:
        """Each output's metrics, and which trajectories have blown up; all `[settings, seeds]`."""
        with self._surroundings():
            metrics = {name: self.problem.metrics(x) for name, x in self._outputs()}
            length = torch.linalg.vector_norm(self.state.x, dim=-1)
            return metrics, ~(length.double().square() < self._limit)

    def keep(self, rows: list[int]) -> None:
        """Go on with these settings only."""
        batched = self.state.x.shape[:1]
        self.state = State(
            **{
                name: value[rows]
                if isinstance(value, Tensor) and value.shape[:1] == batched
                else value
                for name, value in vars(self.state).items()
            }
        )
        self._stack.keep(rows)
        self.problem.hold_buffers(
            {name: value[rows] for name, value in self.problem.buffers.items()}
        )
        self._compiled = None
        self._brief_game()

    def snapshot(self) -> dict[str, Any]:
        vectors = {
            name: self.problem.reported(value)
            for name, value in vars(self.state).items()
            if isinstance(value, Tensor) and value.shape[-1:] == self.state.x.shape[-1:]
        }
        bookmarks = self._streams.bookmarks()
        return {
            "step": self.step,
            "state": vars(self.state),
            "reported": vectors,
            "usage": vars(self.usage) | {"calls": str(self.usage.calls)},  # it may be a fraction
            "stream": bookmarks.pop("draws"),
            "rule_streams": bookmarks,
            "generators": self.generators.states,
            "buffers": dict(self.problem.buffers),
            "calls_a_step": self._game and self._game.calls_a_step,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """What an older snapshot lacks keeps its first value."""
        self._open_streams({"draws": snapshot["stream"], **snapshot.get("rule_streams", {})})
        usage = snapshot["usage"]
        self._oracle.usage = Usage(**usage | {"calls": Fraction(usage["calls"])})
        self.generators.states = snapshot.get("generators", self.generators.states)
        self.step = snapshot["step"]
        device = self.problem.start.device
        buffers = snapshot.get("buffers", self.problem.buffers)
        self.problem.hold_buffers({name: value.to(device) for name, value in buffers.items()})
        first = vars(self.state) if is_built_in(self._rule) else {}
        state = first | {
            name: value.to(device) if isinstance(value, Tensor) else value
            for name, value in snapshot["state"].items()
        }
        # Another machine's LAPACK may pick another basis, where the saved state means nothing.
        for name, saved in snapshot.get("reported", {}).items():
            vector = saved.to(device)
            if not self.problem.reported(state[name]).allclose(vector, 0, 0, equal_nan=True):
                state[name] = self.problem.adopted(vector)
        self.state = State(**state)
        if self._game and self.step:
            self._choose_for_game(self._game, snapshot.get("calls_a_step", self._game.calls_a_step))


def _check_starts(rule: Optimizer, problem: Problem, x: Tensor) -> None:
    if isinstance(rule, NeedsSimplex) and (reason := rule.objection_to_start(problem, x)):
        raise InputError(f"optimizer: {rule.name} cannot run on {problem.name}: {reason}")


@contextmanager
def _explaining_wide_stepsizes() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, InputError) as error:
        if not any(
            word in str(error) for word in ("must match the size", "shaped like", "element")
        ):
            raise
        advice = (
            "With schedule.ratio a stepsize has an entry for each coordinate, so multiply before "
            "you slice: (sizes.eta * field)[..., player]"
        )
        raise InputError(f"{error}. {advice}").with_traceback(error.__traceback__) from None


def _repays_rotating(problem: Problem, settings: Sequence[Setting], plan: Plan) -> bool:
    """Turning the noise costs about one setting's products.

    With a large matrix it costs less, since a whole block of noise is turned in one product.
    """
    least = 20 if len(settings) > 2 else 256
    large = len(problem.start) >= least and plan.steps >= 100
    additive = problem.sampler.width > 0 and not problem.facts.kappa
    return large and additive and settings[0].optimizer.isotropic
