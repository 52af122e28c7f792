"""Each seed's stream of samples, drawn in blocks ahead of its use."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.operator import Sampler
from saddlelab.engine.threads import finish, start_in_parts

# A block should stay in the shared cache, yet give each seed enough to repay a call into NumPy.
_BLOCK_NUMBERS = 2**20
_SEED_NUMBERS = 2**13
_MAX_DRAWS = 2**14
_HUGE_WIDTH = 2**18  # a block then holds a single sample
_CHAIN_DRAWS = 128  # each runs the user's code, and some are never used


def block_draws(width: int, seeds: int) -> int:
    """How many samples a block holds for each seed; a multiple of 4, so that steps fit evenly."""
    if width > _HUGE_WIDTH:
        return 1
    numbers = max(_BLOCK_NUMBERS // seeds, _SEED_NUMBERS)
    return min(_MAX_DRAWS, max(4, numbers // max(width, 1) // 4 * 4))


class _Block(NamedTuple):
    values: np.ndarray
    generator_states: list[Any]  # from before the block was drawn
    drawing: list[Future]


class SampleStream:
    """Samples as `[1, seeds, width]`, so that every setting sees the same ones.

    A seed's k-th sample depends on that seed and k alone, whatever the size of the blocks.
    Each block goes through `adopt` once. Streams on different `branch`es are independent.
    It shares the memory for blocks `among` so many streams.
    """

    def __init__(
        self,
        sampler: Sampler,
        seeds: Sequence[int],
        like: Tensor,
        bookmark: dict[str, Any] | None = None,
        adopt: Callable[[Tensor], Tensor] = lambda block: block,
        branch: tuple[int, ...] = (),
        among: int = 1,
    ) -> None:
        self._sampler, self._like, self._adopt = sampler, like, adopt
        self._generators = [
            [
                np.random.Generator(np.random.SFC64(part))
                for part in np.random.SeedSequence(seed, spawn_key=branch).spawn(sampler.generators)
            ]
            for seed in seeds
        ]
        self._bits = [random.bit_generator for own in self._generators for random in own]
        self._draws = block_draws(sampler.width, len(seeds) * among)
        # Each seed's chain: before the present block, and after it.
        self._link = getattr(sampler, "chain", None) and sampler.link  # type: ignore[attr-defined]
        self._chains = self._chains_after = (bookmark or {}).get("chains", [None] * len(seeds))
        if self._link:
            self._draws = min(self._draws, _CHAIN_DRAWS)
        if bookmark:
            for bits, state in zip(self._bits, bookmark["states"], strict=True):
                bits.state = {**bits.state, "state": {"state": state[:4]}}
                bits.state = {**bits.state, "has_uint32": state[4], "uinteger": state[5]}
        self._next = self._start_block()
        self._turn_block()
        if bookmark:
            # Its blocks may have been longer.
            whole, rest = divmod(bookmark["position"], self._draws)
            for _ in range(whole):
                self._turn_block()
            self._position = rest

    def _start_block(self) -> _Block:
        values = np.empty((len(self._generators), self._draws, self._sampler.width))
        states = [bits.state for bits in self._bits]

        def fill(seeds: range) -> None:
            for seed in seeds:
                self._sampler.fill(self._generators[seed], values[seed])

        return _Block(values, states, start_in_parts(fill, len(values)) if values.size else [])

    def _turn_block(self) -> None:
        finish(self._next.drawing)
        drawn, self._next = self._next, self._start_block()
        if self._link:  # here, since the user's code draws from generators that threads share
            self._chains = self._chains_after
            self._chains_after = [*map(self._link, drawn.values, self._chains)]
        self._block = self._adopt(torch.from_numpy(drawn.values)[None].to(self._like))
        self._position = 0
        self._states = [
            [*state["state"]["state"].tolist(), state["has_uint32"], state["uinteger"]]
            for state in drawn.generator_states
        ]

    def ahead(self) -> Tensor:
        """What is left of the current block, as `[1, seeds, draws, width]`. Nothing is used up."""
        if self._position == self._draws:
            self._turn_block()
        return self._block[:, :, self._position :]

    def skip(self, draws: int) -> None:
        self._position += draws

    def draw(self) -> Tensor:
        if self._position == self._draws:
            self._turn_block()
        self._position += 1
        return self._block.select(2, self._position - 1)

    def bookmark(self) -> dict[str, Any]:
        """Plain data from which a new stream goes on where this one stands."""
        chains = {"chains": self._chains} if self._link else {}
        return {"states": self._states, "position": self._position} | chains
