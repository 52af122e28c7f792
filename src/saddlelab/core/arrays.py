"""Checks on the matrices and vectors that problems are given, and the paper's random ones."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.linear import LinearMap, as_linear_map, is_sparse_or_operator, times
from saddlelab.core.sizes import MAX_SIDE

# In a config, a setting of this type may also be a file.
Array: TypeAlias = np.ndarray | Tensor | Sequence[Any]


def as_matrix(key: str, values: Array, *, square: bool = False) -> Tensor:
    """Dense, and small enough for an SVD."""
    matrix = as_operator(key, values, square=square)
    if max(rows := matrix.shape[0], columns := matrix.shape[1]) > MAX_SIDE:
        raise InputError(
            f"{key}: {rows}×{columns} is over the limit of {MAX_SIDE} a side for an SVD"
        )
    if isinstance(matrix, Tensor):
        return matrix
    return times(torch.eye(rows, dtype=torch.float64), matrix).contiguous()


def as_operator(key: str, values: Array, *, square: bool = False) -> Tensor | LinearMap:
    """Of any size. What is sparse, or a `LinearOperator`, stays so."""
    matrix: Tensor | LinearMap
    if is_sparse_or_operator(values):
        matrix = as_linear_map(key, values)
    else:
        dense = _as_tensor(key, values)
        matrix = dense.reshape(1, 1) if dense.ndim < 2 and dense.numel() == 1 else dense
    if len(matrix.shape) != 2:
        raise InputError(f"{key}: must be a matrix, but its shape is {tuple(matrix.shape)}")
    if square and (rows := matrix.shape[0]) != (columns := matrix.shape[1]):
        raise InputError(f"{key}: must be square, but is {rows}×{columns}")
    return matrix


def suits_an_svd(matrix: Tensor | LinearMap) -> bool:
    return isinstance(matrix, Tensor) and max(matrix.shape) <= MAX_SIDE


def as_vector(key: str, values: Array | None, default: Tensor) -> Tensor:
    """`values` as a vector of the same length as `default`; a row or a column will do."""
    if values is None:
        return default
    is_sparse = hasattr(values, "toarray") and min(values.shape) == 1  # type: ignore[union-attr]
    vector = _as_tensor(key, values.toarray() if is_sparse else values)  # type: ignore[union-attr]
    if vector.squeeze().ndim > 1:
        raise InputError(f"{key}: must be one row or column, but is {tuple(vector.shape)}")
    if vector.numel() != len(default):
        raise InputError(f"{key}: has {vector.numel()} values; the problem needs {len(default)}")
    return vector.reshape(-1)


def _as_tensor(key: str, values: Array) -> Tensor:
    try:
        array = np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values)
    except ValueError:
        raise InputError(f"{key}: its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{key}: must hold real numbers only")
    if array.size == 0:
        raise InputError(f"{key}: is empty")
    unusable = ~(np.abs(array.astype(np.float64)) < 1e100)
    if unusable.any():
        place = ", ".join(str(index + 1) for index in np.argwhere(np.atleast_1d(unusable))[0])
        raise InputError(
            f"{key}: entry ({place}) is {array[unusable].flat[0]}; "
            "entries must be finite and under 1e100"
        )
    return torch.from_numpy(array.astype(np.float64, order="C"))


def instance_generator(dim: int, seed: int) -> np.random.Generator:
    check_number("problem.dim", dim, at_least=1, at_most=MAX_SIDE, whole=True)
    check_number("problem.seed", seed, at_least=0, whole=True)
    return np.random.default_rng(int(seed))


def haar_orthogonal(random: np.random.Generator, dim: int) -> Tensor:
    q, r = torch.linalg.qr(torch.from_numpy(random.standard_normal((dim, dim))))
    return q * r.diagonal().sign()


def random_point(random: np.random.Generator, size: int, distance: float) -> Tensor:
    """At this distance from the origin."""
    direction = torch.from_numpy(random.standard_normal(size))
    return distance * direction / direction.norm()


def random_coupling(random: np.random.Generator, dim: int) -> Tensor:
    """Haar singular vectors, and singular values uniform on [1, 2]."""
    singular_values = torch.from_numpy(random.uniform(1, 2, dim))
    return haar_orthogonal(random, dim) * singular_values @ haar_orthogonal(random, dim).T


def random_positive_definite(random: np.random.Generator, dim: int) -> Tensor:
    """Haar eigenvectors, and eigenvalues uniform on [1, 2]."""
    basis = haar_orthogonal(random, dim)
    return basis * torch.from_numpy(random.uniform(1, 2, dim)) @ basis.T


def as_positive_definite(key: str, values: Array) -> Tensor:
    matrix = as_matrix(key, values, square=True)
    if (matrix - matrix.T).abs().max() > 1e-6 * matrix.abs().max():
        raise InputError(f"{key}: must be symmetric")
    matrix = (matrix + matrix.T) / 2
    if torch.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"{key}: must be positive definite")
    return matrix


def first_axes(rows: int, columns: int) -> Tensor:
    """The paper's start: each player at their first basis vector."""
    start = torch.zeros(rows + columns, dtype=torch.float64)
    start[0] = start[rows] = 1
    return start
