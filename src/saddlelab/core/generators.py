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


class Seeding:
    """A block in which they may be seeded and rewound. The caller's own states return.

    Python's and NumPy's take ten times as long as torch's, so code that is known to leave them
    alone does without.
    """

    def __init__(self, *, only_torch: bool = False) -> None:
        self._others = not only_torch

    def __enter__(self) -> Self:
        self._torch = torch.default_generator.get_state()
        if self._others:
            self._python, self._numpy = random.getstate(), _NUMPY.get_bit_generator()
            _NUMPY.set_bit_generator(_SPARE)
        return self

    def __exit__(self, *_: object) -> None:
        torch.default_generator.set_state(self._torch)
        if self._others:
            random.setstate(self._python)
            _NUMPY.set_bit_generator(self._numpy)

    def seed(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self._others:
            random.seed(seed)
            np.random.seed([seed, 1])  # with the bare seed, it would repeat torch's bits

    def mark(self) -> tuple[Any, ...]:
        others = (random.getstate(), np.random.get_state()) if self._others else ()
        return torch.default_generator.get_state(), *others


def rewind(mark: tuple[Any, ...]) -> None:
    """To a `Seeding.mark`."""
    torch.default_generator.set_state(mark[0])
    if mark[1:]:
        random.setstate(mark[1])
        np.random.set_state(mark[2])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds them for a moment, so that a plain `torch.randn` can be replayed."""
    with Seeding() as seeding:
        seeding.seed(seed)
        yield


def others_unused(seed: int) -> bool:
    """Whether Python's and NumPy's still stand where this seed put them. It moves them on."""
    drawn = random.random(), np.random.random()
    Seeding().seed(seed)
    return drawn == (random.random(), np.random.random())


@contextmanager
def refusing_draws() -> Iterator[None]:
    """From NumPy or `random`. Under vmap, which refuses torch's, all seeds would get the same."""
    with seeded(0):
        yield
        if not others_unused(0):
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
