"""All of a batch's randomness: the problem's samples, and a rule's own numbers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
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
    """By the names in `STREAMS`. Each is opened when it is first drawn from."""

    def __init__(
        self,
        problem: Problem,
        seeds: Sequence[int],
        adopt: Callable[[Tensor], Tensor],
        bookmarks: dict[str, Any],
        among: int = 1,
    ) -> None:
        self._problem, self._seeds, self._adopt, self._among = problem, seeds, adopt, among
        for name, bookmark in bookmarks.items():
            self._open(name, bookmark)

    def __missing__(self, name: str) -> SampleStream:
        return self._open(name, None)

    def _open(self, name: str, bookmark: dict[str, Any] | None) -> SampleStream:
        operator, x = self._problem.operator, self._problem.start
        opened = partial(SampleStream, seeds=self._seeds, bookmark=bookmark, among=self._among)
        if name == "draws":
            like = torch.empty(0, dtype=x.dtype, device=operator.sample_device(x))
            self[name] = opened(operator.sampler, like=like, adopt=self._adopt)
        else:
            sampler = _Uniform() if name == "uniforms" else Noise(len(x), len(x), 1.0)
            self[name] = opened(sampler, like=x, branch=(STREAMS.index(name),))
        return self[name]

    def draw(self, name: str) -> Tensor:
        return self[name].draw()

    def bookmarks(self) -> dict[str, Any]:
        return {name: stream.bookmark() for name, stream in self.items()}


def bookmarks_of_one(bookmarks: dict[str, Any], seed: int, seeds: int) -> dict[str, Any]:
    """For the seed at this place among so many."""

    def own(states: list[Any]) -> list[Any]:
        return states[seed * len(states) // seeds : (seed + 1) * len(states) // seeds]

    return {
        name: {key: own(value) if isinstance(value, list) else value for key, value in mark.items()}
        for name, mark in bookmarks.items()
    }
