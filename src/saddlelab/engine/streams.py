"""All of a batch's randomness: the problem's samples, and a rule's own numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from saddlelab.core.noise import Noise
from saddlelab.core.problem import Problem
from saddlelab.engine.oracle import STREAMS
from saddlelab.engine.samples import SampleStream

_COIN_VALUES = 2**24  # float32 holds each of them, so that none is rounded up to 1


class _Uniform:
    width, generators = 1, 1

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        out[:] = np.floor(generators[0].random(out.shape) * _COIN_VALUES) / _COIN_VALUES


class Streams(dict[str, SampleStream]):
    """By the names in `STREAMS`. A rule's own are opened when it first draws from them."""

    def __init__(
        self,
        problem: Problem,
        seeds: Sequence[int],
        adopt: Callable[[Tensor], Tensor],
        bookmarks: dict[str, Any],
    ) -> None:
        self._problem, self._seeds = problem, seeds
        self["draws"] = SampleStream(
            problem.sampler, seeds, problem.start, bookmarks.get("draws"), adopt
        )
        for name in bookmarks.keys() - self.keys():
            self._open(name, bookmarks[name])

    def __missing__(self, name: str) -> SampleStream:
        return self._open(name, None)

    def _open(self, name: str, bookmark: dict[str, Any] | None) -> SampleStream:
        start = self._problem.start
        sampler = _Uniform() if name == "uniforms" else Noise(len(start), len(start), 1.0)
        branch = (STREAMS.index(name),)
        self[name] = SampleStream(sampler, self._seeds, start, bookmark, branch=branch)
        return self[name]

    def bookmarks(self) -> dict[str, Any]:
        return {name: stream.bookmark() for name, stream in self.items()}
