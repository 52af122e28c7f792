"""A method's step as a matrix, found by applying the step to basis vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.engine.oracle import CountingOracle, Usage, blank_source
from saddlelab.optimizers.base import Optimizer, State, Stepsizes, as_oracle, padded
from saddlelab.problems.analytic.affine import Affine
from saddlelab.theory.blocks import Blocks

_TRIAL_STEPS = 12


class BlockOracle:
    """V(y) = M y + sample in each block, for points `[settings, blocks, steps, probes, size]`."""

    def __init__(self, matrix: Any, samples: Sequence[Any], players: Any) -> None:
        self._matrix, self._samples, self.players = matrix, iter(samples), players

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        field = x @ self._matrix.mT + (self.draw() if sample is None else sample)
        if player is None:
            return field
        return padded(field[..., self.players[player]], self.players[player], field)

    def draw(self) -> Tensor:
        return next(self._samples)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return vector @ self._matrix

    def project(self, x: Tensor) -> Tensor:
        return x


class LinearRule:
    """Within a block the state is one row s, and a step is s ← s·A + ξ·N, for unit noise ξ."""

    def __init__(self, problem: Affine, optimizer: Optimizer, blocks: Blocks) -> None:
        self.blocks, self.size = blocks, blocks.matrix.shape[-1]
        self.matrix = blocks.matrix[None, :, None]
        x = problem.start[None, None]
        oracle = CountingOracle(problem, blank_source(problem, x))
        state = optimizer.init(x, oracle)
        self.first_usage, oracle.usage = oracle.usage, Usage()
        optimizer.step(state, oracle, _trial_sizes(1, x))
        self.usage, oracle.usage = oracle.usage, Usage()
        self.names = [name for name in vars(state) if _is_read(name, optimizer, state, oracle)]
        self.width = len(self.names) * self.size
        self.probes = self._probes(self.width, self.usage.draws)

    def _probes(self, rows: int, draws: int) -> list[Tensor]:
        """Basis rows for the state and then for each draw, as one tensor for each of those."""
        identity = torch.eye(rows + draws * self.size).to(self.matrix)[None, None, None]
        parts = identity.split(self.size, -1)
        noise = self.blocks.noise[None, :, None, None]
        return [*parts[: rows // self.size], *(part * noise for part in parts[rows // self.size :])]

    def broadcast(self, probes: Sequence[Tensor], settings: int, steps: int) -> list[Tensor]:
        return [probe.expand(settings, len(self.blocks.matrix), steps, -1, -1) for probe in probes]

    def _row(self, state: State) -> Tensor:
        return torch.cat([vars(state)[name] for name in self.names], -1)

    def _state(self, parts: Sequence[Any]) -> State:
        return State(**dict(zip(self.names, parts, strict=False)))

    def start(self, optimizer: Optimizer, settings: int) -> Tensor:
        """The first state's rows: `size` of them for the start, and the rest for its noise."""
        x, *samples = self.broadcast(self._probes(self.size, self.first_usage.draws), settings, 1)
        oracle = BlockOracle(self.matrix, samples, self.blocks.players)
        return self._row(optimizer.init(x, as_oracle(oracle)))

    def step(
        self, optimizer: Optimizer, matrix: Any, probes: Sequence[Any], sizes: Stepsizes
    ) -> tuple[Tensor, Tensor]:
        """A, and the covariance NᵀN that the step's noise adds."""
        oracle = as_oracle(BlockOracle(matrix, probes[len(self.names) :], self.blocks.players))
        rows = self._row(optimizer.step(self._state(probes), oracle, sizes))
        noise = rows[..., self.width :, :]
        return rows[..., : self.width, :], noise.mT @ noise

    def outputs(self, optimizer: Optimizer) -> dict[str, Tensor]:
        """The matrix from a state's row to each output."""
        return optimizer.outputs(self._state(self._probes(self.width, 0)))

    def reproduces(self, problem: Affine, optimizer: Optimizer, steps: int) -> bool:
        """Whether these matrices give what the method really does, early and late in a run."""
        shift = torch.randn(len(problem.start), generator=torch.Generator().manual_seed(0)).double()
        x = (problem.solution + shift)[None, None]
        oracle = CountingOracle(problem, blank_source(problem, x))
        state = optimizer.init(x, oracle)
        first = self.start(optimizer, 1)[..., : self.size, :]
        row = self.blocks.split(shift)[:, None, None] @ first
        probes = self.broadcast(self.probes, 1, 2)  # two at once, as a branch on t must show up
        later = np.geomspace(1, steps, 8).round().astype(int).tolist()
        times = [*range(1, _TRIAL_STEPS + 1), *later]
        for t in times:
            sizes = _trial_sizes(t, x, problem.facts.beta or 1)
            state = optimizer.step(state, oracle, sizes)
            twice = Stepsizes(*(x.new_full((1, 1, 2, 1, 1), float(size)) for size in sizes))
            row = row @ self.step(optimizer, self.matrix, probes, twice)[0][:, :, :1]
        real = optimizer.outputs(state)
        for name, matrix in self.outputs(optimizer).items():
            offset = (real[name] - problem.solution).flatten()
            ours = self.blocks.join((row @ matrix)[0, :, 0, 0])
            if not (ours - offset).norm() <= 1e-7 * (offset.norm() + shift.norm()):
                return False
        return oracle.usage.draws == self.first_usage.draws + len(times) * self.usage.draws


def _trial_sizes(t: int, like: Tensor, beta: float = 1.0) -> Stepsizes:
    gamma = like.new_full((1, 1, 1), 0.3 / beta / t**0.2)
    return Stepsizes(gamma, gamma / (1 + min(t, _TRIAL_STEPS)), t)


def _is_read(name: str, optimizer: Optimizer, state: State, oracle: CountingOracle) -> bool:
    """Leaving out what is only written keeps the covariance small."""
    without = State(**vars(state))
    delattr(without, name)
    try:
        optimizer.outputs(without)
        optimizer.step(without, oracle, _trial_sizes(1, state.x))
    except AttributeError:
        return True
    return False
