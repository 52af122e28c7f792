"""The global generators of torch, its accelerator, Python and NumPy, put under a seed."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch

_NUMPY: Any = np.random  # its stubs do not export get_ and set_bit_generator
_SPARE = np.random.MT19937(0)  # swapping it in is far quicker than saving NumPy's state


def _accelerator(*, awake: bool = True) -> Any:
    """Its module, such as `torch.cuda`. To read the state of one that sleeps would wake it."""
    device = torch.accelerator.current_accelerator()
    module: Any = device and torch.get_device_module(device)
    in_use = module and getattr(module, "is_initialized", module.is_available)()
    return module if in_use == awake else None


def _device_states(module: Any) -> list[torch.Tensor]:
    return [module.get_rng_state(at) for at in range(module.device_count())] if module else []


def _set_device_states(states: list[torch.Tensor]) -> None:
    """A run may resume with fewer devices, or none."""
    if module := states and _accelerator():
        for at, state in enumerate(states[: module.device_count()]):
            module.set_rng_state(state, at)


def _seed_devices(module: Any, seed: int) -> None:
    if module:
        getattr(module, "manual_seed_all", module.manual_seed)(seed)


def _seed_sleeper() -> None:
    """It keeps a seed for when it wakes: the CPU's, as after `torch.manual_seed`. This is slow."""
    _seed_devices(_accelerator(awake=False), torch.initial_seed())


class GlobalGenerators:
    """Each `with` block goes on from where the last one ended. The caller's own states return."""

    def __init__(self, *entropy: int) -> None:
        self._entropy = entropy
        self.states: list[Any] | None = None  # as plain data, which a checkpoint can hold

    def drawn(self) -> bool:
        """Whether this block has drawn from any of them so far."""
        return _states() != self._entered

    def __enter__(self) -> Self:
        self._callers = _states()
        if self.states:
            _restore(self.states)
        else:
            first, second, third = np.random.SeedSequence(self._entropy).generate_state(3).tolist()
            torch.default_generator.manual_seed(first)
            _seed_devices(_accelerator() or _accelerator(awake=False), first)
            random.seed(second)
            np.random.seed(third)
        self._entered = self.states or _states()
        return self

    def __exit__(self, *_: object) -> None:
        self.states = _states()
        _restore(self._callers)


def _states() -> list[Any]:
    kind, keys, *rest = _NUMPY.get_state()
    of_torch = [torch.get_rng_state(), *_device_states(_accelerator())]
    cpu, *devices = (state.numpy().tobytes().hex() for state in of_torch)
    return [cpu, random.getstate(), (kind, keys.tobytes().hex(), *rest), *devices]


def _restore(states: list[Any]) -> None:
    texts = (states[0], *states[3:])
    cpu, *devices = (torch.frombuffer(bytearray.fromhex(t), dtype=torch.uint8) for t in texts)
    torch.set_rng_state(cpu)
    _set_device_states(devices)
    _seed_sleeper()
    random.setstate(states[1])
    kind, keys, *rest = states[2]  # format 1 has the keys as a list
    keys = np.frombuffer(bytes.fromhex(keys), np.uint32) if isinstance(keys, str) else keys
    _NUMPY.set_state((kind, keys, *rest))


class Seeding:
    """A block in which they may be seeded and rewound. The caller's own states return.

    Python's and NumPy's take ten times as long as torch's, so code that is known to leave them
    alone does without.
    """

    def __init__(self, *, only_torch: bool = False) -> None:
        self._others, self._devices = not only_torch, _accelerator()

    def __enter__(self) -> Self:
        self._torch = torch.default_generator.get_state(), _device_states(self._devices)
        if self._others:
            self._python, self._numpy = random.getstate(), _NUMPY.get_bit_generator()
            _NUMPY.set_bit_generator(_SPARE)
        return self

    def __exit__(self, *_: object) -> None:
        rewind(self._torch)
        if self._others:
            random.setstate(self._python)
            _NUMPY.set_bit_generator(self._numpy)

    @property
    def seeder(self) -> Any:
        """`seed`, or something quicker that does the same."""
        return self.seed if self._others or self._devices else torch.default_generator.manual_seed

    def seed(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        _seed_devices(self._devices, seed)
        if self._others:
            random.seed(seed)
            np.random.seed([seed, 1])  # with the bare seed, it would repeat torch's bits

    def mark(self) -> tuple[Any, ...]:
        others = (random.getstate(), np.random.get_state()) if self._others else ()
        return torch.default_generator.get_state(), _device_states(self._devices), *others


def same_marks(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    def plain(mark: tuple[Any, ...]) -> Any:
        others = (mark[2], mark[3][1].tolist(), mark[3][2:]) if mark[2:] else ()
        return [state.tolist() for state in (mark[0], *mark[1])], others

    return bool(plain(first) == plain(second))


def rewind(mark: tuple[Any, ...]) -> None:
    """To a `Seeding.mark`."""
    torch.default_generator.set_state(mark[0])
    _set_device_states(mark[1])
    if mark[2:]:
        random.setstate(mark[2])
        np.random.set_state(mark[3])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds them for a moment, so that a plain `torch.randn` can be replayed."""
    with Seeding() as seeding:
        seeding.seed(seed)
        _seed_sleeper()
        yield
    _seed_sleeper()


def others_unused(seed: int) -> bool:
    """Whether Python's and NumPy's still stand where this seed put them. It moves them on."""
    drawn = random.random(), np.random.random()
    Seeding().seed(seed)
    return drawn == (random.random(), np.random.random())


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """What torch draws, and the constants that a user's code makes, have this dtype."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
