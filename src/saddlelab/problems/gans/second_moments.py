"""Samples for the Gaussian GAN: the second moments of a batch of data and of a batch of latents."""

from collections.abc import Sequence

import numpy as np

from saddlelab.data.minibatches import Minibatches


class SecondMoments:
    """Rows of (Sx, Sz), flattened, for x ~ N(0, covariance) and z ~ N(0, I).

    The mean of `batch` outer products is a Wishart matrix. Bartlett's triangular factor has the
    same law, and takes 55 numbers where a batch of 128 in 10 dimensions takes 1,280.
    """

    generators = 2

    def __init__(self, covariance: np.ndarray, batch: int | None) -> None:
        self.dim = len(covariance)
        self.batch = int(batch or 0)
        self.width = 2 * self.dim**2 if batch else 0
        self._root = np.linalg.cholesky(covariance)

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        if not self.width:
            return
        factors = _factors(generators, (len(out), 2), self.dim, self.batch)
        factors[:, 0] = self._root @ factors[:, 0]
        _mean_outer(factors, self.batch, out.reshape(-1, 2, self.dim, self.dim))


class TableMoments:
    """The same, for x drawn with replacement from a table's rows."""

    generators = 3

    def __init__(self, rows: np.ndarray, batch: int | None) -> None:
        self.dim = rows.shape[1]
        self.width = 2 * self.dim**2 if batch else 0
        self._rows = Minibatches(rows, batch)

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        if not self.width:
            return
        batch, moments = self._rows.batch, out.reshape(-1, 2, self.dim, self.dim)
        _mean_outer(_factors(generators[:2], (len(out),), self.dim, batch), batch, moments[:, 1])
        # The rows take more room than their moments, so only a few batches are held at once.
        at_once = max(1, 2**16 // self._rows.width)
        for first in range(0, len(out), at_once):
            block = moments[first : first + at_once, 0]
            _mean_outer(self._rows.draw(generators[2], len(block)).swapaxes(-1, -2), batch, block)


def _mean_outer(factors: np.ndarray, batch: int, out: np.ndarray) -> None:
    # A contiguous transpose keeps the product on BLAS's quick path for small matrices.
    np.matmul(factors, np.multiply(factors.swapaxes(-1, -2), 1 / batch, order="C"), out=out)


def _factors(
    generators: Sequence[np.random.Generator], shape: tuple[int, ...], dim: int, batch: int
) -> np.ndarray:
    """Matrices F such that F Fᵀ has the law of a sum of `batch` standard outer products."""
    normal, chi_square = generators
    if batch < dim:  # Bartlett's factor needs full rank
        return normal.standard_normal((*shape, dim, batch))
    below = dim * (dim - 1) // 2
    entries = np.empty((*shape, below + dim + 1))
    entries[..., :below] = normal.standard_normal((*shape, below))
    degrees = batch - np.arange(dim)
    entries[..., below:-1] = np.sqrt(chi_square.chisquare(degrees, (*shape, dim)))
    entries[..., -1] = 0
    places = np.full((dim, dim), below + dim)
    places[np.tril_indices(dim, -1)] = np.arange(below)
    places[np.diag_indices(dim)] = below + np.arange(dim)
    return entries.take(places, axis=-1)
