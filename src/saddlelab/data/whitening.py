"""A basis for `[features, 1]` in which the rows are about white, so that one stepsize suits all."""

from typing import Any

import numpy as np

MOST_WHITENED = 1000  # more sparse features than this are only centred and scaled


def whitened(
    features: Any, units: np.ndarray, weights: np.ndarray, damping: float
) -> tuple[Any, Any, np.ndarray]:
    """The rows in that basis, whose last entry stays 1, and the basis. `weights` are the rows'.

    Also the squared length of each of its vectors in the features' `units`, so that a penalty on
    those weights can be kept as it is. Sparse rows come back as a product, and so stay sparse.
    """
    centre, seen = weights @ features, weights > 0
    if isinstance(features, np.ndarray):
        scaled = (features[seen] - centre) / units * np.sqrt(weights[seen])[:, None]
        basis, lengths = _by_axes(scaled.T @ scaled, centre, units, damping)
        return features @ basis[:-1] + basis[-1], basis, lengths
    from scipy import sparse
    from scipy.sparse.linalg import aslinearoperator

    scaled = features * np.sqrt(weights)[:, None] * (1 / units)
    if len(units) <= MOST_WHITENED:
        covariance = (scaled.T @ scaled).toarray() - np.outer(centre / units, centre / units)
        basis, lengths = _by_axes(covariance, centre, units, damping)
    else:
        variances = scaled.power(2).sum(0) - (centre / units) ** 2
        lengths = np.append(1 / (variances.clip(0) + damping), 0.0)
        scales = np.sqrt(lengths[:-1]) / units
        blocks = [[sparse.diags_array(scales), None], [-(centre * scales)[None], np.ones((1, 1))]]
        basis = sparse.block_array(blocks, format="csr")
    rows = sparse.hstack([features, np.ones((len(weights), 1))], format="csr")
    return aslinearoperator(rows) @ aslinearoperator(basis), basis, lengths


def _by_axes(
    covariance: np.ndarray, centre: np.ndarray, units: np.ndarray, damping: float
) -> tuple[Any, np.ndarray]:
    variances, axes = np.linalg.eigh(covariance)
    # The symmetric root would mix the penalty's terms; a fixed sign is enough to be repeatable.
    axes *= np.sign(np.cos(np.arange(len(axes))) @ axes + 1e-300)
    lengths = 1 / (variances.clip(0) + damping)
    basis = np.eye(len(axes) + 1)
    basis[:-1, :-1] = axes * np.sqrt(lengths) / units[:, None]
    basis[-1, :-1] = -centre @ basis[:-1, :-1]
    return basis, np.append(lengths, 0.0)
