"""Many oracle calls at once for one seed, by the quickest way that agrees with a single call."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.batch import Batch
from saddlelab.engine.oracle import OutOfCalls
from saddlelab.engine.samples import SampleStream

_NUMBERS_AT_ONCE, _CALLS_AT_ONCE, _BATCHES_AT_ONCE = 2**19, 2**12, 64


class Stacked:
    """Takes `[P, 1 or r, n]` points and `[1, r, width]` samples."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self._turn = batch, 0
        game, operator = batch.game, batch.plain.operator
        ways = [game.vmapped, game.traced] if game else [lambda: operator]
        self._ways: list[Callable[[], Any]] = [*map(cache, ways)]

    def __call__(self, x: Tensor, samples: Tensor, buffers: dict[str, Tensor]) -> Tensor:
        def field(operator: Any, x: Tensor, samples: Tensor) -> Tensor:
            own = operator.but(buffers=buffers) if self.batch.game else operator
            return own.sampled_field(x.clone(), samples)

        def alone(point: int, sample: int) -> Tensor:
            own = x[point, sample][None, None], samples[:, sample : sample + 1]
            return field(self.batch.plain.operator, *own)[0, 0]

        x, self._turn = x.expand(-1, samples.shape[1], -1), self._turn + 1
        due = self._turn < 8 or not self._turn & (self._turn - 1)
        while self._ways:
            try:
                found = field(self._ways[0](), x, samples).reshape(x.shape)
            except Exception:  # a mistake in the user's code will show in a single call
                found = None
            if found is not None and (
                not due or _agrees(found[-1, -1], alone(len(x) - 1, x.shape[1] - 1))
            ):
                return found
            del self._ways[0]
        rows = [alone(point, at) for point in range(len(x)) for at in range(x.shape[1])]
        return torch.stack(rows).view(x.shape)

    def whole(self, x: Tensor, buffers: dict[str, Tensor]) -> Tensor | None:
        """The field over all the rows, if the noise comes from a data set."""
        game, problem = self.batch.game, self.batch.plain
        if not game:
            return problem.operator.field(x) if problem.facts.variance is None else None
        if not game.operator.sampler.vary or game.operator.is_random(x[0]):
            return None
        operator = self._ways[0]() if self._ways else game.operator
        return operator.but(buffers=buffers, tickets_at_once=_BATCHES_AT_ONCE).field(x)


def _agrees(found: Tensor, alone: Tensor) -> bool:
    margin = torch.finfo(alone.dtype).eps ** 0.5 * float(alone.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, alone, 0, margin, equal_nan=True)


class SeedOracle:
    """Points and answers are float64 on the CPU, whatever the run's."""

    def __init__(
        self, stacked: Stacked, seed: int, buffers: dict[str, Tensor], branch: tuple[int, ...]
    ) -> None:
        self._stacked, self._seed, self._buffers, self._branch = stacked, seed, buffers, branch
        self._like = stacked.batch.plain.start
        self.eps = torch.finfo(self._like.dtype).eps
        self.calls = self.budget = 0
        self._stream = self._open(None)

    def _open(self, bookmark: dict[str, Any] | None) -> SampleStream:
        batch = self._stacked.batch
        operator = batch.plain.operator
        like = self._like.new_empty(0, device=operator.sample_device(self._like))
        # Its blocks decide how sums are rounded, so they must not depend on the batch.
        return SampleStream(
            operator.sampler, [self._seed], like, bookmark, branch=self._branch, among=8
        )

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def rounded(self, x: Tensor) -> Tensor:
        """The point that a question about `x` is really about."""
        return x.to(self._like.dtype).double()

    def afford(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls

    def parts(self, points: Tensor, count: int) -> Iterator[Tensor]:
        """Each of `[P, n]` points on the same `count` fresh samples, in `[P, r, n]` parts."""
        self.afford(len(points) * count)
        self.calls += len(points) * count
        most = max(1, min(_NUMBERS_AT_ONCE // points.numel(), _CALLS_AT_ONCE // len(points)))
        while count:
            samples = self._stream.ahead()[0, :, : min(count, most)]
            self._stream.skip(taken := samples.shape[1])
            count -= taken
            x = points.to(self._like)[:, None]
            yield self._stacked(x, samples, self._buffers).cpu().double()

    def __call__(self, points: Tensor, count: int) -> Tensor:
        return torch.cat([*self.parts(points, count)], 1)

    def whole(self, x: Tensor) -> Tensor | None:
        """Like a metric, it is not counted. It may refute an interval, and never moves a point."""
        field = self._stacked.whole(x.to(self._like)[None, None], self._buffers)
        return None if field is None else field[0, 0].cpu().double()

    def snapshot(self) -> dict[str, Any]:
        return {"calls": self.calls, "budget": self.budget, "stream": self._stream.bookmark()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.calls, self.budget = snapshot["calls"], snapshot["budget"]
        self._stream = self._open(snapshot["stream"])
