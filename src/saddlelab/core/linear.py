"""Matrices that are only ever multiplied by: sparse ones, and those that are just two functions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, first_line

# A sparse matrix in torch's CSR layout, or a function of one NumPy vector.
Product = Tensor | Callable[[np.ndarray], Any]
_SAMPLED_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A matrix A, for `times`. A sparse one is held twice, since rows are quicker to read."""

    shape: tuple[int, int]
    forward: Product  # by A
    backward: Product  # by Aᵀ
    sign: int = 1

    @property
    def T(self) -> LinearMap:
        return LinearMap((self.shape[1], self.shape[0]), self.backward, self.forward, self.sign)

    def __neg__(self) -> LinearMap:
        return replace(self, sign=-self.sign)

    def multiply(self, columns: Tensor, out: Tensor) -> None:
        if not isinstance(self.forward, Tensor):
            for at, column in enumerate(columns.cpu().double().numpy().T):
                # A copy, as a user's function may change its argument.
                image = np.asarray(self.forward(column.copy())).astype(float, casting="same_kind")
                out[:, at] = torch.from_numpy(self.sign * image.reshape(len(out)))
        elif columns.shape[1] == 1:
            out[:, 0].addmv_(self.forward, columns[:, 0], beta=0, alpha=self.sign)
        else:
            out.addmm_(self.forward, columns, beta=0, alpha=self.sign)


def _empty(rows: int, columns: int, like: Tensor) -> Tensor:
    """NumPy asks for huge pages, which halves the time to fill fresh memory."""
    if not like.is_cpu:
        return like.new_empty(rows, columns)
    return torch.from_numpy(np.empty((rows, columns), like.numpy().dtype))


def _as_columns(x: Tensor) -> Tensor:
    """With the trajectories side by side, one reading of a matrix serves them all."""
    return x.reshape(-1, x.shape[-1]).T.contiguous()


def times(x: Tensor, matrix: Tensor | LinearMap, *, transposed: bool = False) -> Tensor:
    """x·matrix, where a vector stands for a diagonal matrix."""
    if isinstance(matrix, Tensor):
        return x * matrix if matrix.ndim == 1 else x @ (matrix.T if transposed else matrix)
    matrix, columns = matrix if transposed else matrix.T, _as_columns(x)
    matrix.multiply(columns, out := _empty(matrix.shape[0], columns.shape[1], x))
    return out.T.reshape(*x.shape[:-1], -1)


def bilinear_field(x: Tensor, matrix: Tensor | LinearMap) -> Tensor:
    """Of θᵀAφ, at x = (θ, φ)."""
    split = matrix.shape[0]
    if isinstance(matrix, Tensor):
        first = times(x[..., split:], matrix, transposed=True)
        return torch.cat([first, -times(x[..., :split], matrix)], -1)
    columns = _as_columns(x)
    out = _empty(len(columns), columns.shape[1], x)
    matrix.multiply(columns[split:], out[:split])
    (-matrix.T).multiply(columns[:split], out[split:])
    return out.T.reshape(x.shape)


def is_sparse_or_operator(given: Any) -> bool:
    """An operator is whatever has `matvec`, as SciPy's `LinearOperator` does."""
    if isinstance(given, Tensor):
        return given.layout != torch.strided
    return hasattr(given, "tocsr") or hasattr(given, "matvec")


def as_linear_map(key: str, given: Any) -> LinearMap:
    given = _from_torch(key, given) if isinstance(given, Tensor) else given
    if len(given.shape) != 2 or 0 in given.shape:
        raise InputError(f"{key}: must be a matrix, but its shape is {tuple(given.shape)}")
    if np.dtype(getattr(given, "dtype", float)).kind not in "biuf":
        raise InputError(f"{key}: must hold real numbers only")
    shape = int(given.shape[0]), int(given.shape[1])
    if hasattr(given, "matvec"):
        return _checked(key, LinearMap(shape, given.matvec, getattr(given, "rmatvec", None)))  # type: ignore[arg-type]
    matrix = given.tocsr().astype(np.float64, copy=True)
    matrix.sum_duplicates()
    if (unusable := ~(np.abs(matrix.data) < 1e100)).any():
        at = unusable.argmax()
        place = f"{matrix.indptr.searchsorted(at, 'right')}, {matrix.indices[at] + 1}"
        raise InputError(
            f"{key}: entry ({place}) is {matrix.data[at]}; entries must be finite and under 1e100"
        )
    return LinearMap(shape, _to_torch(matrix), _to_torch(matrix.T.tocsr()))


def _from_torch(key: str, given: Tensor) -> Any:
    from scipy.sparse import coo_array

    entries = given.detach().cpu().to_sparse_coo().coalesce()
    if entries.sparse_dim() != 2 or entries.dense_dim() or entries.is_complex():
        raise InputError(f"{key}: a sparse tensor must be real, with two axes that are both sparse")
    return coo_array((entries.values().double().numpy(), entries.indices().numpy()), given.shape)


def _to_torch(matrix: Any) -> Tensor:
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    places = (own.astype(index, copy=False) for own in (matrix.indptr, matrix.indices))
    pointers, columns, values = map(torch.from_numpy, (*places, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta
        return torch.sparse_csr_tensor(
            pointers, columns, values, matrix.shape, check_invariants=True
        )


def _checked(key: str, operator: LinearMap) -> LinearMap:
    """On random vectors: each function's shape, that it is linear, and that they are adjoint."""
    random, found = np.random.default_rng(0), []
    for name, own in (("matvec", operator), ("rmatvec", operator.T)):
        x = torch.from_numpy(random.standard_normal((3, own.shape[1])))
        x[2] = x[0] - 2 * x[1]
        try:
            image = times(x, own.T)
        except (ValueError, RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"{key}: with the shape {operator.shape}, its {name} must turn {own.shape[1]:,} "
                f"numbers into {own.shape[0]:,}, but: {first_line(error)}"
            ) from error
        if not (image[0] - 2 * image[1] - image[2]).norm() <= 1e-4 * image.norm():
            raise InputError(f"{key}: its {name} is not linear, or its numbers are not finite")
        found.append((x, image))
    (x, ax), (y, aty) = found
    left, right = (ax * y).sum(-1), (x * aty).sum(-1)
    # Such a product is about as large as |A x|, so even one wrong row shows.
    if (left - right).norm() > 1e-5 * (ax.norm() + aty.norm()):
        raise InputError(
            f"{key}: its rmatvec is not the adjoint of its matvec. For random x and y, "
            f"⟨A x, y⟩ is {left[0]:.8g} and ⟨x, Aᵀy⟩ is {right[0]:.8g}"
        )
    return operator


def shifted(matrix: Tensor | LinearMap, amount: float) -> Tensor | LinearMap:
    """With this added to every entry. A sparse matrix must hold them all."""
    if isinstance(matrix, Tensor):
        return matrix + amount
    if isinstance(matrix.forward, Tensor):
        return matrix.sign * matrix.forward.to_dense() + amount

    def product(own: Any) -> Product:
        return partial(_shifted_product, own, matrix.sign * amount)

    return replace(matrix, forward=product(matrix.forward), backward=product(matrix.backward))


def _shifted_product(product: Callable[[np.ndarray], Any], amount: float, x: np.ndarray) -> Any:
    return amount * x.sum() + np.asarray(product(x))


def extremes(matrix: Tensor | LinearMap) -> tuple[float, float]:
    """Its least and its greatest entry. Of an operator, only some columns are seen."""
    if not isinstance(matrix, LinearMap):
        entries = matrix
    elif isinstance(matrix.forward, Tensor):
        entries = matrix.sign * matrix.forward.values()
        if len(entries) < matrix.shape[0] * matrix.shape[1]:
            entries = torch.cat([entries, entries.new_zeros(1)])
    else:
        every = torch.arange(count := matrix.shape[1])
        seen = every[:: -(-count // _SAMPLED_COLUMNS)]
        ends = [times((every == at).double(), matrix.T).aminmax() for at in seen]
        entries = torch.tensor(ends, dtype=torch.float64)
    return float(entries.min()), float(entries.max())


def spectral_norm(matrix: Tensor | LinearMap, *, centred: bool = False) -> float:
    """By Lanczos' iteration, to about 0.1%. If `centred`, without its rows' and columns' means."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    def product(own: Tensor | LinearMap, x: Tensor) -> Tensor:
        image = times(x - centred * x.mean(), own, transposed=True)
        return image - centred * image.mean()

    tall = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    forward, backward, size = partial(product, tall), partial(product, tall.T), tall.shape[1]
    first = np.random.default_rng(0).standard_normal(size)
    # ARPACK's tolerance is not relative for small eigenvalues, so the matrix is scaled.
    unit = float(forward(torch.from_numpy(first)).norm() / np.linalg.norm(first))
    whole = times(torch.from_numpy(first), tall, transposed=True).norm() / np.linalg.norm(first)
    if size == 1 or unit <= 1e-13 * whole:  # centring may leave nothing but rounding
        return unit

    def gram(x: np.ndarray) -> np.ndarray:
        return (backward(forward(torch.tensor(x)) / unit) / unit).numpy()

    square = LinearOperator((size, size), gram, dtype=np.float64)
    return unit * float(eigsh(square, 1, v0=first, tol=5e-3, return_eigenvectors=False)[0]) ** 0.5
