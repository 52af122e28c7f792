"""What `auto` measures. Two calls on one sample differ by the field's change, with no noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from saddlelab.optimizers.base import Oracle, dot, norm, padded

# More rounds would starve a player with curvature, for the sake of one that has none.
_BALANCING_ROUNDS = 8
# Not 1, at which a field that is odd around the centre would look straight.
_MIRROR = 2.0
_FAR, _CRAMPED = 1e3, 1 / 30


def square(vector: Tensor, scales: Tensor) -> Tensor:
    """Of a field's norm, in the players' scales."""
    return dot(vector, scales * vector)


def over(a: Tensor, b: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """a / b where b is positive. An epsilon in its place would depend on the field's units."""
    return torch.where(b > 0, a / b, otherwise + 0 * b)


def unit(a: Tensor) -> Tensor:
    return over(a, norm(a))


def norms(a: Tensor, players: tuple[slice, ...]) -> Tensor:
    return torch.cat([norm(a[..., own]) for own in players], -1)


def by_coordinate(each: Tensor, players: tuple[slice, ...]) -> Tensor:
    pairs = zip(each.split(1, -1), players, strict=True)
    return torch.cat([one.repeat_interleave(own.stop - own.start, -1) for one, own in pairs], -1)


class Replay:
    """One sample's field around the point `x`. It costs a call, and so does each `change`."""

    def __init__(self, oracle: Oracle, x: Tensor) -> None:
        self.oracle, self.x, self._sample = oracle, x, oracle.draw()
        self.field = oracle(x, self._sample)

    def change(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """As much of the move as the constraints allow, and what it does to the field."""
        near = self.oracle.project(self.x + move)
        return near - self.x, self.oracle(near, self._sample) - self.field

    def blocks(self, probe: Tensor, radius: Tensor) -> Tensor:
        """`[..., i, j]` estimates the squared Frobenius norm of the Jacobian's block (i, j)."""
        players, columns = self.oracle.players, []
        for own in players:
            moved, change = self.change(padded(radius * unit(probe)[..., own], own, probe))
            columns.append((own.stop - own.start) * over(norms(change, players), norm(moved)) ** 2)
        return torch.stack(columns, -1)

    def best_probe(self, radius: Tensor, tries: int) -> tuple[Tensor, Tensor]:
        """A random direction, and its `blocks`. With few coordinates, one try may miss a block."""
        probes = torch.stack([self.oracle.normal() for _ in range(tries)])
        blocks = torch.stack([self.blocks(probe, radius) for probe in probes])
        best = over(blocks, blocks.amax(0), 1.0).amin(-2).argmax(0, keepdim=True)
        probe = probes.gather(0, by_coordinate(best, self.oracle.players))
        return probe[0], blocks.gather(0, best[..., None, :].expand_as(blocks[:1]))[0]

    def slope(
        self, direction: Tensor, scales: Tensor, radius: Tensor, rounds: int
    ) -> tuple[Tensor, Tensor]:
        """Of the field times `scales`, by power iteration; and the direction that it ends in."""
        gains = []
        for _ in range(rounds):
            moved, change = self.change(radius * unit(direction))
            gains.append(over(square(change, scales), dot(moved, moved / scales)).sqrt())
            direction = torch.where(gains[-1] > 0, scales * change, -direction)
        # In pairs, since a rotation between unlike players gains much and little in turn.
        roots = torch.cat(gains[-4:], -1).sqrt()
        return (roots[..., 1:] * roots[..., :-1]).amax(-1, keepdim=True), unit(direction)


def room(oracle: Oracle, x: Tensor, probe: Tensor) -> Tensor:
    """For each player, the square of how far they can go, over the farthest; or 1 if not far less.

    Between players with no curvature any ratio of steps looks balanced, and the best is this one.
    """
    size, players = 1 + norm(x), oracle.players
    ends = (oracle.project(x + far * size * probe) for far in (-_FAR, _FAR))
    widths = torch.maximum(*(norms(end - x, players) for end in ends)).minimum(size)
    shares = over(widths, widths.amax(-1, keepdim=True), 1.0)
    return torch.where((shares < _CRAMPED) * (shares > 1e-8), shares**2, 1.0)


def balanced(blocks: Tensor, players: tuple[slice, ...], first: Tensor) -> Tensor:
    """Scales, up to 1, that give the players' rows of the Jacobian like norms, from `first` on."""
    sizes = blocks.new_tensor([own.stop - own.start for own in players])
    squares = blocks.sqrt() * blocks.mT.sqrt() / torch.minimum(sizes, sizes[:, None])
    squares = over(squares, squares.amax((-1, -2), keepdim=True))
    scales = first
    for _ in range(_BALANCING_ROUNDS):
        rows = (scales * (squares * scales[..., None, :]).sum(-1)).sqrt()
        scales = over(scales, rows, 1.0)
    return by_coordinate(scales / scales.amax(-1, keepdim=True), players)


class Jitter(NamedTuple):
    """What the way from the mean point to the leading one does to the field, on two samples.

    All are in the players' scales. On an affine field with additive noise the first three are 0.
    """

    bend: Tensor  # the squared second difference: about the bias that it leaves in the mean
    doubt: Tensor  # how far the samples disagree on that
    scatter: Tensor  # the variance that it adds to the noise
    curvature: Tensor  # ⟨way, change⟩
    turn: Tensor  # |change|², without its noise
    other: Tensor  # the second sample's field


def jitter(first: Replay, centre: Tensor, scales: Tensor) -> Jitter:
    way, rises, bends = first.x - centre, [], []
    for replay in (first, second := Replay(first.oracle, first.x)):
        inner, outer = (replay.change(-part * way)[1] for part in (1, 1 + _MIRROR))
        rises.append(-inner)
        bends.append((outer / (1 + _MIRROR) - inner) / _MIRROR)

    rounding = torch.finfo(way.dtype).eps * square(first.field, scales)
    return Jitter(
        bend=square(bends[0] + bends[1], scales) / 4,
        doubt=square(bends[0] - bends[1], scales) / 4,
        scatter=square(rises[0] - rises[1], scales) / 2 - rounding,
        curvature=dot(way, rises[0] + rises[1]).abs() / 2,
        turn=dot(rises[0], scales * rises[1]).abs(),
        other=second.field,
    )
