"""Samples that are rows of a table."""

from collections.abc import Sequence

import numpy as np

from saddlelab.core.errors import InputError, check_number

_MAX_WIDTH = 1_000_000


class Minibatches:
    """`batch` rows drawn with replacement, laid end to end; nothing if `batch` is None."""

    generators = 1

    def __init__(self, rows: np.ndarray, batch: int | None) -> None:
        if batch is not None:
            check_number("problem.batch", batch, at_least=1, whole=True)
        self.rows = np.ascontiguousarray(rows)
        self.batch = int(batch or 0)
        self.width = self.batch * rows.shape[1]
        if self.width > _MAX_WIDTH:
            raise InputError(
                f"problem.batch: must be at most {_MAX_WIDTH // rows.shape[1]} for this table; "
                "null uses every row"
            )

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.rows.take(generator.integers(len(self.rows), size=(count, self.batch)), 0)

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        if self.width:
            out[:] = self.draw(generators[0], len(out)).reshape(out.shape)


class EvenBatches:
    """About `batch` rows, equally many from each group in turn, so that none is ever absent."""

    generators = 1

    def __init__(self, rows: np.ndarray, groups: np.ndarray, batch: int | None) -> None:
        sizes = np.bincount(groups)
        self._sorted = Minibatches(rows[groups.argsort(kind="stable")], batch)
        self.each = -(-self._sorted.batch // int(np.count_nonzero(sizes)))
        self.groups = np.flatnonzero(sizes).repeat(self.each)  # of a batch's rows
        self._first, self._size = (sizes.cumsum() - sizes)[self.groups], sizes[self.groups]
        self.width = len(self.groups) * rows.shape[1]

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        if self.width:
            chance = generators[0].random((len(out), len(self.groups)))
            picks = self._first + (chance * self._size).astype(int)
            # With "clip", NumPy writes straight into `out`.
            self._sorted.rows.take(picks, 0, out.reshape(*picks.shape, -1), mode="clip")
