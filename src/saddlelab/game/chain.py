"""The state of a user's Markov chain, as bytes. Each sample carries its own, for a replay."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, located
from saddlelab.core.generators import seeded
from saddlelab.core.private_names import torch_pytree
from saddlelab.core.watch import Watch

pytree = torch_pytree()

NOT_REPEATABLE = (
    "state: the chain must follow from its state and the seed alone. Draw with the global "
    "generators, as torch.rand and np.random.rand do, and keep all memory in the state"
)


class Chain:
    """`state` is the first state, or a function that draws one."""

    def __init__(self, sample: Callable[..., Any], state: Any) -> None:
        self._sample, self._make = sample, state if callable(state) else None
        if Watch(sample, self._make).used_up:
            raise InputError(NOT_REPEATABLE)
        try:
            inspect.signature(sample).bind(state)
        except TypeError:
            raise InputError(f"{located(sample)} must take the state, and nothing else") from None
        with seeded(0):
            first = state() if callable(state) else state
        leaves, self._form = pytree.tree_flatten(first)
        self._kinds = [_kind(leaf) for leaf in leaves]
        arrays = [_array(leaf) for leaf in leaves]
        fields = [(str(at), own.dtype, own.shape) for at, own in enumerate(arrays)]
        self._record = np.dtype(fields)
        self.words = -(-self._record.itemsize // 2)  # of 16 bits, which float32 holds exactly
        if not self.words:
            raise InputError("state: holds no numbers, and it must keep its size from step to step")
        self.example = self._packed(first)

    def first(self) -> bytes:
        """Call it under a seed."""
        return self._packed(self._make()) if self._make else self.example

    def following(self, state: bytes) -> bytes:
        """Call it under the seed of the batch that is drawn from `state`."""
        return self._packed(self._draw(state)[1])

    def batch(self, state: bytes | None) -> Any:
        return self._draw(self.example if state is None else state)[0]

    def _draw(self, state: bytes) -> tuple[Any, Any]:
        record = np.frombuffer(state, self._record, 1)[0]
        leaves = [kind(np.array(record[at])) for at, kind in enumerate(self._kinds)]
        drawn = self._sample(pytree.tree_unflatten(leaves, self._form))
        if not isinstance(drawn, tuple) or len(drawn) != 2:
            raise InputError(f"{located(self._sample)} must return a pair: batch, next state")
        return drawn

    def _packed(self, state: Any) -> bytes:
        try:
            leaves = self._form.flatten_up_to(state)
        except ValueError:
            raise InputError("state: every state must be nested as the first one is") from None
        record = np.zeros(1, self._record)
        for name, own in zip(self._record.names or (), map(_array, leaves), strict=True):
            field = self._record[name]
            if own.shape != field.shape or not np.can_cast(own.dtype, field.base):
                raise InputError(
                    f"state: the first one holds {field.base} of shape {field.shape}, and a later "
                    f"one {own.dtype} of shape {own.shape}. Give the first the type of the others"
                )
            record[name] = own
        return record.tobytes().ljust(2 * self.words, b"\0")


def _kind(leaf: Any) -> Any:
    """What turns an array back into a leaf of this type."""
    if isinstance(leaf, Tensor):
        return torch.from_numpy
    return np.asarray if isinstance(leaf, np.ndarray) else np.ndarray.item


def _array(leaf: Any) -> np.ndarray:
    own = leaf.detach().cpu().numpy() if isinstance(leaf, Tensor) else np.asarray(leaf)
    if own.dtype.kind not in "biufc":
        raise InputError(f"state: must hold 64-bit numbers, arrays or tensors, not {leaf!r:.40}")
    return own
