"""`run.mode=exact`: the mean and second moment of the state, in place of sampled trajectories."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from saddlelab.backends.agreement import Agreement
from saddlelab.backends.c.kernel import Kernel
from saddlelab.backends.dry_run import survey
from saddlelab.backends.refusals import TooLarge
from saddlelab.core.errors import InputError, Refusal
from saddlelab.core.generators import GlobalGenerators
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Reading, blown_up_length
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting, Stack, by_player
from saddlelab.optimizers.base import Optimizer
from saddlelab.problems.analytic.affine import Affine
from saddlelab.theory.blocks import planes, player_planes, whole
from saddlelab.theory.linear import LinearRule

log = logging.getLogger(__name__)

# A full covariance costs n³ a step; finding the planes costs n³ once.
MAX_WHOLE, MAX_PLANES = 200, 4000
_CHUNK_NUMBERS = 2**18


class Expectations:
    """Tensors are `[settings, blocks, steps, rows, columns]`, with one step where they are kept."""

    def __init__(self, problem: Problem, settings: Sequence[Setting], plan: Plan) -> None:
        self.problem, optimizer = _checked(problem, plan), settings[0].optimizer
        if "average" in (plan.output, optimizer.main_output):
            raise _refusal("the average output is not a linear map of the state")
        self._settings, self._stack, self._plan = settings, Stack(settings, problem), plan
        self._rule = rule = _linear_rule(self.problem, optimizer, self._stack, plan.steps)
        first = rule.start(self._optimizer(), len(settings))
        offset = rule.blocks.split(problem.start - self.problem.solution)[:, None, None]
        self._mean, noise = offset @ first[..., : rule.size, :], first[..., rule.size :, :]
        self._moment = self._mean.mT @ self._mean + noise.mT @ noise
        self.step = 0
        self._kernel: Kernel | None = None
        work = plan.steps * len(settings) * len(rule.blocks.matrix)
        self._may_compile = plan.wants_compiling(work > 300_000)
        if doubt := survey(problem, optimizer).irregularity:
            self._may_compile = False
            log.warning(
                "Exact mode is right only if a step of %s depends on its arguments alone. "
                "That is in doubt, %s",
                *(optimizer.name, doubt.because),
            )

    def _factors(self) -> list[Tensor]:
        """On each coordinate of a block, if the players' stepsizes differ."""
        if self._stack.factors is None:
            return []
        owners = zip(self.problem.domain.slices, self._rule.blocks.players or (), strict=True)
        columns = [own.start for own, part in owners for _ in range(part.start, part.stop)]
        return [self._stack.factors[:, :, None, None, columns]]

    def _varying(self) -> list[Tensor]:
        return [column[..., None, None] for column in self._stack.varying.values()]

    def _optimizer(self, varying: Sequence[Any] | None = None) -> Optimizer:
        return self._stack.optimizer_with(varying or self._varying())

    def counts(self) -> np.ndarray:
        usage = replace(self._rule.first_usage)
        usage.add(self._rule.usage, self.step)
        own = [self.step, usage.whole_calls, usage.products, self.step < self._plan.steps]
        return np.array([own] * len(self._stack))

    def advance(self, steps: int) -> None:
        last, carried = self.step + steps, [self._mean, self._moment]
        if self._may_compile and self._kernel is None:
            try:
                sizes = self._stack.stepsizes(1, 1)
                self._kernel = Kernel(self._body, carried, self._fixed(), [sizes])
            except Refusal as reason:
                self._fall_back(reason)
            except (AttributeError, TypeError) as error:
                self._fall_back(Refusal(error))
        while self.step < last:
            numbers = len(self._stack) * (8 if self._kernel else self._moment[0].numel())
            count = min(last - self.step, max(1, _CHUNK_NUMBERS // numbers))
            sizes = self._stack.stepsizes(self.step + 1, count)
            try:
                carried = (self._compiled if self._kernel else self._leap)(carried, sizes)
                self.step += count
            except Refusal as reason:
                self._fall_back(reason)
        self._mean, self._moment = carried

    def _fall_back(self, reason: Refusal) -> None:
        self._may_compile, self._kernel = False, None
        if self._plan.compile or not isinstance(reason, TooLarge):
            log.warning("%s runs in torch, uncompiled, %s", self._stack.rule.name, reason.because)

    def _fixed(self) -> list[Tensor]:
        return [self._rule.matrix, *self._rule.probes, *self._varying(), *self._factors()]

    def _compiled(self, carried: list[Tensor], sizes: Tensor) -> list[Tensor]:
        """As the steps double, torch must agree with the last one."""
        assert self._kernel
        fixed, last = self._fixed(), sizes[:, :, -1:]
        if self.step.bit_length() == (self.step + sizes.shape[2]).bit_length():
            return self._kernel(carried, fixed, [sizes])
        if sizes.shape[2] > 1:
            carried = self._kernel(carried, fixed, [sizes[:, :, :-1]])
        ours, theirs = self._kernel(carried, fixed, [last]), self._leap(carried, last)

        def agreement(row: int) -> Agreement:
            own = [tensor[row] for tensor in theirs]
            return Agreement([tensor[row] for tensor in ours], lambda _: own, own[1])

        if Agreement.first_failure([*map(agreement, range(len(self._stack)))]) is not None:
            raise Refusal("a compiled step that gave other numbers than torch")
        return ours

    def _body(self, carried: list[Any], fixed: list[Any], per_step: list[Any]) -> list[Any]:
        """One step, to be compiled."""
        count = len(self._rule.probes)
        gamma, eta, t = (per_step[0][:, :, None, None, i : i + 1] for i in range(3))
        sizes = by_player(gamma, eta, t, fixed.pop() if self._factors() else None)
        optimizer = self._optimizer(fixed[1 + count :])
        return _apply(carried, *self._rule.step(optimizer, fixed[0], fixed[1 : 1 + count], sizes))

    def _leap(self, carried: list[Tensor], table: Tensor) -> list[Tensor]:
        """Many steps in torch: all their matrices at once, then composed in pairs."""
        rule = self._rule
        probes = rule.broadcast(rule.probes, len(self._stack), table.shape[2])
        gamma, eta, t = table[..., None, :].split(1, -1)
        sizes = by_player(gamma, eta, t, next(iter(self._factors()), None))
        maps, noise = rule.step(self._optimizer(), rule.matrix, probes, sizes)
        while True:
            if maps.shape[2] % 2:
                carried = _apply(carried, maps[:, :, :1], noise[:, :, :1])
                maps, noise = maps[:, :, 1:], noise[:, :, 1:]
            if not maps.shape[2]:
                return carried
            earlier = [maps[:, :, 0::2], noise[:, :, 0::2]]
            maps, noise = _apply(earlier, maps[:, :, 1::2], noise[:, :, 1::2])

    def points(self) -> dict[str, Tensor]:
        """The expected points."""
        rule = self._rule
        return {
            name: rule.blocks.join((self._mean @ out)[:, :, 0, 0])[:, None] + self.problem.solution
            for name, out in rule.outputs(self._optimizer()).items()
        }

    def measure(self) -> Reading:
        blocks = self._rule.blocks
        forms = {"dist2": blocks.distance, "field_norm2": blocks.matrix.mT @ blocks.matrix}
        metrics = {}
        for name, out in self._rule.outputs(self._optimizer()).items():
            moment = (out.mT @ self._moment @ out)[:, :, 0]
            metrics[name] = {key: (moment * f).sum((1, 2, 3))[:, None] for key, f in forms.items()}
        size = next(iter(metrics.values()))["dist2"]
        return Reading(metrics, ~(size < blown_up_length(self.problem) ** 2))

    def buffers(self) -> dict[str, Tensor]:
        return {}

    def answers(self, rows: list[int]) -> list[list[dict[str, Any]]]:
        return [[] for _ in rows]

    def notes(self) -> dict[str, str]:
        return {"backend": "exact"}

    def keep(self, rows: list[int]) -> None:
        self._mean, self._moment, self._kernel = self._mean[rows], self._moment[rows], None
        self._settings = [self._settings[row] for row in rows]
        self._stack = Stack(self._settings, self.problem)

    def snapshot(self) -> dict[str, Any]:
        return {"step": self.step, "mean": self._mean, "moment": self._moment}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.step, self._mean, self._moment = (snapshot[key] for key in ("step", "mean", "moment"))


def _apply(carried: Sequence[Any], transition: Any, noise: Any) -> list[Any]:
    mean, moment = carried
    return [mean @ transition, transition.mT @ moment @ transition + noise]


def _refusal(reason: str) -> InputError:
    return InputError(f"run.mode: exact does not apply, because {reason}. Use run.mode=sample")


def _checked(problem: Problem, plan: Plan) -> Affine:
    if problem.facts.constrained:
        raise _refusal("projections are not linear")
    if problem.facts.affine and problem.facts.tau is None:
        raise _refusal("it needs an SVD, which problem.svd=true takes")
    if not isinstance(problem, Affine) or not problem.facts.spectrum:
        raise _refusal(f"{problem.name} is not an affine problem with additive noise")
    if problem.sampler.kappa:
        raise _refusal("with problem.kappa the noise depends on the point")
    if not problem.sampler.has_variance:
        raise _refusal("with problem.df of 2 or less the expected error is infinite")
    if (plan.dtype, plan.device) != ("float64", "cpu"):
        raise _refusal("it computes in float64 on the CPU only")
    if len(problem.start) > MAX_PLANES:
        raise _refusal(f"the problem has more than {MAX_PLANES} coordinates")
    return problem


def _linear_rule(problem: Affine, optimizer: Optimizer, stack: Stack, steps: int) -> LinearRule:
    fits = len(problem.start) <= MAX_WHOLE
    splits = [planes, player_planes] if stack.factors is None else [player_planes]
    if not fits and not any(split(problem) for split in splits):
        why = "it is not normal" if stack.factors is None else "schedule.ratio mixes them"
        raise _refusal(
            f"the matrix does not split into planes ({why}), and a full covariance is "
            f"limited to {MAX_WHOLE} coordinates"
        )
    for blocks in filter(None, (split(problem) for split in splits + [whole] * fits)):
        with GlobalGenerators(0) as generators:
            rule, linear = LinearRule(problem, optimizer, blocks), False
            # A rule that is not linear may fail in any way on tensors of an unusual shape.
            with suppress(Exception):
                linear = rule.reproduces(problem, optimizer, steps)
            drawn = generators.drawn()
        if drawn or rule.usage.uniforms or rule.usage.normals:
            raise _refusal(f"{optimizer.name} draws random numbers of its own")
        if linear:
            return rule
    raise _refusal(
        f"a step of {optimizer.name} is not a linear map of its offset from the solution, "
        "with a fixed number of samples and no `if` on t"
        + ("" if fits else ", within each plane of the matrix")
    )
