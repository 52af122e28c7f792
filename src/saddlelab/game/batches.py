"""A user's batches. The engine's sample is a seed, from which a batch can be drawn again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from saddlelab.core.errors import InputError
from saddlelab.core.generators import Seeding, seeded
from saddlelab.core.noise import Noise
from saddlelab.core.private_names import torch_pytree
from saddlelab.core.watch import Watch
from saddlelab.game.chain import NOT_REPEATABLE, Chain
from saddlelab.game.rows import Rows

pytree = torch_pytree()

_WORD, _MOST_TERMS = 2**16, 2**24  # float32 holds both exactly
_FEW, _APART, _QUICK_TO_WATCH = 8, 32, 50


class Ticket(NamedTuple):
    """What a batch is made from."""

    seed: int
    term: int | None = None  # of a finite sum; None draws rows at random
    state: bytes | None = None  # of a chain; None is a first one


class Drawn(NamedTuple):
    """A batch, and where it left the generators: dropout and the like go on from there."""

    ticket: Ticket
    leaves: list[Any]
    form: Any
    mark: tuple[Any, ...]

    def on(self, like: Tensor, *, copy: bool = False) -> list[Any]:
        """Its leaves, beside these points. A copy is for a loss that may change it in place."""
        return [v.to(like.device, copy=copy) if isinstance(v, Tensor) else v for v in self.leaves]


class Batches:
    """The sampler of a `Game`.

    A sample is any additive noise, and then a seed as two words, since torch's generator takes
    32 bits. For a finite sum there follow the term's number or −1, and a number to shuffle by.
    For a chain there follows its state, as words.
    """

    watch: Watch | None = None
    _draws: int
    _pause: int  # draws between two looks at its state, until that is seen to change
    _keeps: str  # the name of something that it changes itself

    def __init__(
        self,
        rows: Rows | None,
        sample: Callable[..., Any] | None,
        noise: Noise,
        chain: Chain | None,
    ) -> None:
        self.rows, self.sample, self._noise, self.chain = rows, sample, noise, chain
        self.components = len(rows.terms) if rows and not noise.width else 0
        if self.components > _MOST_TERMS:
            raise InputError(f"batch_size: cuts the data into over {_MOST_TERMS:,} batches")
        self.width = noise.width + (4 if self.components else 2) + (chain.words if chain else 0)
        self.generators = 2 if noise.width else 1
        self.vary = bool(sample or (rows and rows.noisy))
        self._key = "sample" if sample else "data"
        first, second = (self._redrawn(Ticket(0), torch.float32) for _ in range(2))
        if not _same_batch(first, second):
            raise InputError(
                f"{self._key}: gave two different batches from one seed. Draw with torch's own "
                "functions, such as data[torch.randint(len(data), (64,))], not from a generator "
                "or an iterator. A Markov chain's state goes to the Game as `state`"
            )
        if chain:
            self.for_the_mean()  # a chain that changes its form, or cannot be repeated, shows here

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        first = self._noise.width
        if first:
            self._noise.fill(generators[:1], noise := np.empty((len(out), first)))
            out[:, :first] = noise
        end = first + (4 if self.components else 2)
        out[:, first:end] = generators[-1].random((len(out), end - first))
        out[:, first : first + 2] = np.floor(out[:, first : first + 2] * _WORD)
        out[:, first + 2 : first + 3] = -1
        if self.chain:
            out[:, end:] = np.frombuffer(self.chain.example, np.uint16)

    def link(self, rows: np.ndarray, state: list[int] | None) -> list[int]:
        """Runs one seed's chain through filled rows, from `state`. Returns the state after them."""
        chain, tickets = self.chain, self.tickets(torch.from_numpy(rows))
        assert chain
        with Seeding() as seeding, self.watch.undone() if self.watch else nullcontext():
            seeding.seed(tickets[0].seed ^ 1)
            now = chain.first() if state is None else np.array(state, np.uint16).tobytes()
            for row, ticket in zip(rows, tickets, strict=True):
                row[-chain.words :] = np.frombuffer(now, np.uint16)
                seeding.seed(ticket.seed)
                now = chain.following(now)
        return np.frombuffer(now, np.uint16).tolist()

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        """Its rows are fixed. Latent noise and dropout are fresh, or they would bias the sum."""
        index = torch.arange(self.components)[index.cpu().long()]  # checked, and none negative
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
        if self.chain:
            return [
                Ticket(int(high) * _WORD + int(low), None, np.array(words, np.uint16).tobytes())
                for high, low, *words in rows
            ]
        return [
            Ticket(int(high) * _WORD + int(low), int(rest[0]) if rest and rest[0] >= 0 else None)
            for high, low, *rest in rows
        ]

    def seeds(self, sample: Tensor) -> list[int]:
        high, low = sample[..., self._noise.width : self._noise.width + 2].long().unbind(-1)
        return (high * _WORD + low).flatten().tolist()

    def noise(self, sample: Tensor) -> Tensor | None:
        return sample[..., : self._noise.width] if self._noise.width else None

    def batch(self, ticket: Ticket) -> Any:
        """Call it within `seeded(ticket.seed)`."""
        if self.chain:
            return self.chain.batch(ticket.state)
        if self.rows is None:
            return self.sample() if self.sample else None
        rows = self.rows.batch(ticket.term)
        return self.sample(rows) if self.sample else rows

    def watched(self) -> Self:
        """For one run."""
        own, data = copy.copy(self), self.rows and self.rows.data
        own.watch = Watch(self.sample, data if isinstance(data, Dataset) else None)
        own._draws, own._pause, own._keeps = 0, len(own.watch.places) // _QUICK_TO_WATCH, ""
        return own

    def draw(self, ticket: Ticket, seeding: Seeding, dtype: torch.dtype) -> Drawn:
        seeding.seed(ticket.seed)
        leaves, form = taken_apart(self.batch(ticket))
        leaves = [cast(leaf, dtype) for leaf in leaves]
        if self.sample:  # it may refill these very tensors for the next seed
            leaves = [leaf.clone() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        drawn = Drawn(ticket, leaves, form, seeding.mark())
        if self.watch and self.watch.places:
            self._draws += 1
            if not self._draws % (self._pause + 1) and self.watch.changed():
                self._check_it_keeps_no_state(self.watch, drawn, dtype)
        return drawn

    def _redrawn(self, ticket: Ticket, dtype: torch.dtype) -> list[Any]:
        with seeded(ticket.seed):
            return [cast(leaf, dtype) for leaf in taken_apart(self.batch(ticket))[0]]

    def _check_it_keeps_no_state(self, watch: Watch, drawn: Drawn, dtype: torch.dtype) -> None:
        """It may keep a log, or read what others change. Its own past must not alter a batch."""
        with watch.undone():
            watch.put(watch.first)
            leaves = self._redrawn(drawn.ticket, dtype)
            self._keeps, self._pause = self._keeps or watch.changed() or "", 0
        if not self._keeps:
            watch.first = watch.values()
        elif not _same_batch(leaves, drawn.leaves):
            watch.put(watch.first)
            raise InputError(
                f"{self._key}: keeps state in `{self._keeps}`, so a batch depends on those before "
                "it. The seeds would share that state, and no run could be repeated or resumed. "
                "Draw each batch afresh, or give a Markov chain's state to the Game as `state`"
            )

    @cached_property
    def _along_a_path(self) -> list[Ticket]:
        rows = np.empty((_FEW * _APART, self.width))
        self.fill(np.random.default_rng(0).spawn(self.generators), rows)
        again = rows.copy()
        if self.link(rows, None) != self.link(again, None) or (rows != again).any():
            raise InputError(NOT_REPEATABLE)
        return self.tickets(torch.from_numpy(rows[_APART - 1 :: _APART]))

    def weight(self, ticket: Ticket) -> float:
        return self.rows.weight(ticket.term) if self.rows and ticket.term is not None else 1.0

    def is_odd(self, ticket: Ticket) -> bool:
        """Whether it is a last term, with another number of rows than every other batch."""
        if self.rows is None or ticket.term is None:
            return False
        return len(self.rows.terms[ticket.term]) != self.rows.size

    def for_the_mean(self) -> list[Ticket]:
        """Whole passes over the data, and with `sample` at least a few batches; always the same."""
        if self.chain:
            return self._along_a_path
        terms = range(len(self.rows.terms)) if self.rows else [None]
        passes = -(-_FEW // len(terms)) if self.sample else 1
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


def cast(leaf: Any, dtype: torch.dtype) -> Any:
    leaf = torch.from_numpy(leaf) if isinstance(leaf, np.ndarray) else leaf
    other = isinstance(leaf, Tensor) and leaf.dtype is not dtype and leaf.is_floating_point()
    return leaf.to(dtype) if other else leaf


def _same_batch(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(
        a.shape == b.shape and a.isclose(b, 0, 0, True).all() if isinstance(a, Tensor) else a == b
        for a, b in zip(first, second, strict=True)
    )
