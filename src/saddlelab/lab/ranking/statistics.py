"""Ranks and differences, with 95% intervals from resampling the seeds that all methods share."""

from typing import NamedTuple

import numpy as np

_RESAMPLES = 2000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Standing(NamedTuple):
    rank: Estimate
    error: Estimate
    difference: Estimate  # from the best method, seed by seed
    ratio: float  # to the best


def standings(errors: np.ndarray, contenders: int, sign: int = 1) -> list[Standing]:
    """`errors` is `[methods, seeds]`. Rows beyond `contenders` are placed without taking a place.

    Times `sign`, lower is better. One diverged seed, a NaN, puts a method last in every resample.
    """
    sound = np.isfinite(errors).all(1)
    errors = np.where(sound[:, None], sign * errors, np.inf)
    seeds = errors.shape[1]
    picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds))
    # The first column is the sample itself.
    means = errors[:, np.vstack([np.arange(seeds), picks])].mean(2)
    best = means[means[:contenders, 0].argmin()]
    # Equal up to rounding is a tie.
    ranks = 1 + (means[None, :contenders] < (means * (1 - 1e-6 * np.sign(means)))[:, None]).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where(means[:, 0] == best[0], 1.0, means[:, 0] / best[0])
        return [
            Standing(
                _estimate(rank),
                _estimate(sign * mean),
                _estimate(sign * mean - sign * best),
                float(ratio),
            )
            for rank, mean, ratio in zip(ranks, means, np.where(sound, ratios, np.inf), strict=True)
        ]


def _estimate(draws: np.ndarray) -> Estimate:
    low, high = np.quantile(draws[1:], [0.025, 0.975], method="nearest")
    return Estimate(draws[0].item(), low.item(), high.item())
