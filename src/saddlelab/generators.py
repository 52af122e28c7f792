"""The global generators of torch, Python and NumPy, put under a seed for a user's code."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch

_NUMPY: Any = np.random  # its stubs do not export get_ and set_bit_generator
_SPARE = np.random.MT19937(0)  # swapping it in is far quicker than saving NumPy's state


class GlobalGenerators:
    """Each `with` block goes on from where the last one ended. The caller's own states return."""

    def __init__(self, *entropy: int) -> None:
        first, second, third = np.random.SeedSequence(entropy).generate_state(3).tolist()
        self.states = _plain(
            torch.Generator().manual_seed(first).get_state(),
            random.Random(second).getstate(),
            np.random.RandomState(third).get_state(),
        )
        self._first = self.states

    @property
    def used(self) -> bool:
        """Whether a block has drawn from any of them."""
        return self.states != self._first

    def __enter__(self) -> Self:
        self._callers = _swap(self.states)
        return self

    def __exit__(self, *_: object) -> None:
        self.states = _swap(self._callers)


def _swap(states: list[Any]) -> list[Any]:
    before = _plain(torch.get_rng_state(), random.getstate(), np.random.get_state())
    torch.set_rng_state(torch.frombuffer(bytearray.fromhex(states[0]), dtype=torch.uint8))
    random.setstate(states[1])
    np.random.set_state(states[2])
    return before


def _plain(of_torch: torch.Tensor, of_python: Any, of_numpy: Any) -> list[Any]:
    """As data that can be compared, and that a checkpoint can hold."""
    kind, keys, *rest = of_numpy
    return [of_torch.numpy().tobytes().hex(), of_python, (kind, keys.tolist(), *rest)]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds them for a moment, so that a plain `torch.randn` can be replayed."""
    before = torch.get_rng_state(), random.getstate(), _NUMPY.get_bit_generator()
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    _NUMPY.set_bit_generator(_SPARE)
    np.random.seed([seed, 1])  # with the bare seed, it would repeat torch's bits
    try:
        yield
    finally:
        torch.set_rng_state(before[0])
        random.setstate(before[1])
        _NUMPY.set_bit_generator(before[2])


with seeded(0):
    _FIRST_DRAWS = random.random(), np.random.random()


@contextmanager
def refusing_draws() -> Iterator[None]:
    """From NumPy or `random`. Under vmap, which refuses torch's, all seeds would get the same."""
    with seeded(0):
        yield
        if (random.random(), np.random.random()) != _FIRST_DRAWS:
            raise RuntimeError("it draws from NumPy's or Python's generator")


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """What torch draws, and the constants that a user's code makes, have this dtype."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
