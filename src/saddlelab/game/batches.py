"""A user's batches. The engine's sample is a seed, from which a batch can be drawn again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.generators import seeded
from saddlelab.core.noise import Noise
from saddlelab.core.private_names import torch_pytree
from saddlelab.game.rows import Rows

pytree = torch_pytree()

_WORD, _MOST_TERMS = 2**16, 2**24  # float32 holds both exactly
_FEW = 8


class Ticket(NamedTuple):
    """What a batch is made from."""

    seed: int
    term: int | None = None  # of a finite sum; None draws rows at random


class Batches:
    """The sampler of a `Game`.

    A sample is any additive noise, and then a seed as two words, since torch's generator takes
    32 bits. For a finite sum there follow the term's number or −1, and a number to shuffle by.
    """

    def __init__(self, rows: Rows | None, sample: Callable[..., Any] | None, noise: Noise) -> None:
        self._rows, self._sample, self._noise = rows, sample, noise
        self.components = len(rows.terms) if rows and not noise.width else 0
        if self.components > _MOST_TERMS:
            raise InputError(f"batch_size: cuts the data into over {_MOST_TERMS:,} batches")
        self.width = noise.width + (4 if self.components else 2)
        self.generators = 2 if noise.width else 1
        self.vary = bool(sample or (rows and rows.noisy))
        _check_replayable(lambda: self.batch(Ticket(0)), "sample" if sample else "data")

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        first = self._noise.width
        if first:
            self._noise.fill(generators[:1], noise := np.empty((len(out), first)))
            out[:, :first] = noise
        out[:, first:] = generators[-1].random((len(out), self.width - first))
        out[:, first : first + 2] = np.floor(out[:, first : first + 2] * _WORD)
        out[:, first + 2 : first + 3] = -1

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        """Its rows are fixed. Latent noise and dropout are fresh, or they would bias the sum."""
        several = index.ndim > 2
        fresh = torch.stack([draw() for _ in index]) if several else draw()
        high, low, term, order = torch.broadcast_tensors(
            fresh[..., 0], fresh[..., 1], index.to(fresh), fresh[..., 3]
        )
        return torch.stack([high, low, term, order], -1)

    def tickets(self, sample: Tensor) -> list[Ticket]:
        if sample.ndim == 3 and sample.shape[2] == self.width and not self._noise.width:
            rows = [row for setting in sample.tolist() for row in setting]  # the quickest way
        else:
            rows = sample.reshape(-1, sample.shape[-1])[:, self._noise.width : self.width].tolist()
        return [
            Ticket(int(high) * _WORD + int(low), int(rest[0]) if rest and rest[0] >= 0 else None)
            for high, low, *rest in rows
        ]

    def seeds(self, sample: Tensor) -> Tensor:
        high, low = sample[..., self._noise.width : self._noise.width + 2].long().unbind(-1)
        return high * _WORD + low

    def noise(self, sample: Tensor) -> Tensor | None:
        return sample[..., : self._noise.width] if self._noise.width else None

    def batch(self, ticket: Ticket) -> Any:
        """Call it within `seeded(ticket.seed)`."""
        if self._rows is None:
            return self._sample() if self._sample else None
        rows = self._rows.batch(ticket.term)
        return self._sample(rows) if self._sample else rows

    @property
    def sources(self) -> tuple[Any, ...]:
        """The user's objects that a batch is made by."""
        return self._sample, self._rows and self._rows.data

    def weight(self, ticket: Ticket) -> float:
        return self._rows.weight(ticket.term) if self._rows and ticket.term is not None else 1.0

    def is_odd(self, ticket: Ticket) -> bool:
        """Whether it is a last term, with another number of rows than every other batch."""
        if self._rows is None or ticket.term is None:
            return False
        return len(self._rows.terms[ticket.term]) != self._rows.size

    def for_the_mean(self) -> list[Ticket]:
        """Whole passes over the data, and with `sample` at least a few batches; always the same."""
        terms = range(len(self._rows.terms)) if self._rows else [None]
        passes = -(-_FEW // len(terms)) if self._sample else 1
        return [Ticket(n * (_WORD + 1) % 2**32, term) for n, term in enumerate([*terms] * passes)]


def taken_apart(batch: Any) -> tuple[list[Any], Any]:
    """Its leaves and its form. The usual forms skip pytree, which costs as much as a draw."""
    if isinstance(batch, Tensor):
        return [batch], Tensor
    if batch is None:
        return [], None
    if type(batch) is tuple and all(isinstance(leaf, Tensor) for leaf in batch):
        return list(batch), tuple
    return pytree.tree_flatten(batch)


def put_together(leaves: Sequence[Any], form: Any) -> Any:
    if form is Tensor or form is None:
        return leaves[0] if leaves else None
    return tuple(leaves) if form is tuple else pytree.tree_unflatten(leaves, form)


def cast(leaf: Any, like: Tensor) -> Any:
    leaf = torch.from_numpy(leaf) if isinstance(leaf, np.ndarray) else leaf
    if not isinstance(leaf, Tensor) or (leaf.dtype is like.dtype and leaf.is_cpu and like.is_cpu):
        return leaf
    return leaf.to(like.device, like.dtype if leaf.is_floating_point() else leaf.dtype)


def _check_replayable(draw: Callable[[], Any], key: str) -> None:
    drawn = []
    for _ in range(2):
        with seeded(0):
            drawn.append(
                [cast(leaf, torch.zeros(0).double()) for leaf in pytree.tree_leaves(draw())]
            )
    same = (
        a.shape == b.shape and a.isclose(b, 0, 0, True).all() if isinstance(a, Tensor) else a == b
        for a, b in zip(*drawn, strict=False)
    )
    if not all(same):
        raise InputError(
            f"{key}: gave two different batches from one seed. Draw with torch's own functions, "
            "such as data[torch.randint(len(data), (64,))], not from a generator or an iterator"
        )
