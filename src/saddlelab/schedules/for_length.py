"""Stepsizes for a user's matrix and a run of known length, chosen by their expected error.

Theorem 5's are for the long run. On an ill-conditioned matrix they stay large for so long that
the noise carries the iterate away, so a run of any usual length ends worse than it began.
"""

import itertools
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from saddlelab.core.noise import Noise
from saddlelab.core.power import Power, power_decay
from saddlelab.core.problem import Problem
from saddlelab.optimizers.base import Optimizer
from saddlelab.optimizers.dseg import DSEG
from saddlelab.optimizers.og import OG

_GOOD_ENOUGH = 1.5  # times the least error; then the theorem's stepsizes stay
_MOST_REACH, _MOST_DECAY = 1e4, 1.2
_BINS_A_DECADE, _STRETCHES, _REFINEMENTS = 8, 16, 4


class _Planes(NamedTuple):
    """The field as rotations and contractions, in units of beta. Like ones are taken together."""

    values: np.ndarray  # complex eigenvalues
    counts: np.ndarray  # of coordinates
    start: np.ndarray  # their shares of dist2
    sigma: float
    kappa: float
    noisy_start: bool  # OG's residual starts gamma times one noisy answer from the start


def fitted(problem: Problem, optimizer: Optimizer, long_run: Power, steps: int) -> Power | None:
    """None where `long_run`, the schedule of the theorem for DSEG, should stay."""
    facts, spectrum = problem.facts, problem.facts.spectrum
    if not (facts.monotone and facts.variance and facts.beta):
        return None
    if problem.stepsizes() or optimizer.family not in ("dseg", "og"):
        return None
    # On a pure rotation DSEG is stable with any gamma. No other rule is taken to be.
    turns = not facts.kappa and spectrum.curvatures().abs().max() < 1e-12
    free = turns and optimizer.original is DSEG
    given = (long_run.gamma1 * facts.beta, long_run.eta1 * facts.beta, long_run.offset)
    most = min(_MOST_REACH, 10 * facts.beta / (facts.tau or 1)) if free else given[0]
    noise = cast(Noise, problem.operator.sampler)  # as it is wherever there is a spectrum
    if not (best := _best(spectrum, noise, given, most, steps, isinstance(optimizer, OG))):
        return None
    gamma, eta, decay, offset = best
    return optimizer.adapt(Power(gamma / facts.beta, eta / facts.beta, 0.0, decay, offset))


@lru_cache(maxsize=64)
def _best(
    spectrum: Any,
    noise: Noise,
    long_run: tuple[float, float, float],
    most_reach: float,
    steps: int,
    noisy_start: bool,
) -> tuple[float, ...] | None:
    planes = _planes(spectrum, noise, noisy_start)
    # Of log gamma, log (eta over its limit), r_eta and log (1 + offset).
    low = np.array([np.log(long_run[0] / 100), np.log(1e-3 / steps), 0, 0])
    high = np.array([np.log(most_reach), 0, _MOST_DECAY, np.log(steps)])
    sides = np.array([8, 16, 3, 5])
    points = np.array(list(itertools.product(*map(np.linspace, low, high, sides))))
    around = np.array(list(itertools.product((0, -1, 1), repeat=4))) * (high - low) / (sides - 1)
    for turn in range(2 * _REFINEMENTS + 1):
        errors = _expected_errors(planes, _stepsizes(points), steps)
        best = points[errors.argmin()]
        points = (best + around / 2 ** (1 + turn // 2)).clip(low, high)
    (usual,) = _expected_errors(planes, np.array([[*long_run[:2], 1, long_run[2]]]), steps)
    if usual <= min(_GOOD_ENOUGH * errors.min(), (errors.min() + planes.start.sum()) / 2):
        return None
    gamma, eta, decay, offset = _stepsizes(best[None])[0].tolist()
    return gamma, eta, round(decay, 3), offset


def _stepsizes(points: np.ndarray) -> np.ndarray:
    gamma = np.exp(points[:, 0])
    limit = gamma * np.minimum(1, 1.5 / (1 + gamma**2))  # a rotation bears 2 in place of 1.5
    eta, offset = limit * np.exp(points[:, 1]), np.expm1(points[:, 3]).round()
    return np.stack([gamma, eta, points[:, 2], offset], 1)


def _planes(spectrum: Any, noise: Noise, noisy_start: bool) -> _Planes:
    """Exact for a normal matrix. Any other is taken as normal in its singular vectors."""
    beta = spectrum.largest()
    sizes, cosines = spectrum.values.numpy() / beta, spectrum.curvatures().numpy().clip(0, 1)
    keys = np.log10([sizes, cosines + 1e-4]) * [[_BINS_A_DECADE], [_BINS_A_DECADE / 4]]
    _, bins, counts = np.unique(keys.round(), axis=1, return_inverse=True, return_counts=True)
    size, cosine = (np.bincount(bins, values) / counts for values in (sizes, cosines))
    values = size * (cosine + 1j * np.sqrt(1 - cosine**2))
    start = np.bincount(bins, spectrum.start_shares().numpy())
    sigma, kappa = noise.sigma / beta, noise.kappa / noise.size**0.5 / beta
    return _Planes(values, counts, start, sigma, kappa, noisy_start)


def _expected_errors(planes: _Planes, schedules: np.ndarray, steps: int) -> np.ndarray:
    """DSEG's final dist2, as exact mode would give it, but with eta held for stretches of steps."""
    gamma, eta1, decay, offset = schedules.T[:, :, None]
    cuts = [np.geomspace(1, steps + 1, _STRETCHES), np.linspace(1, steps + 1, _STRETCHES // 2)]
    update = planes.values * (1 - gamma * planes.values)
    pull, turn = update.real, abs(update) ** 2
    noise = planes.counts * (1 + abs(gamma * planes.values) ** 2)
    errors = planes.start + planes.noisy_start * planes.counts * (gamma * planes.sigma) ** 2
    with np.errstate(all="ignore"):
        for first, end in itertools.pairwise(np.unique(np.concatenate(cuts).round())):
            eta = eta1 * power_decay((first + end - 1) / 2, decay, offset)
            growth = eta * (eta * turn - 2 * pull)  # of the second moment, in one step
            change = np.expm1((end - first) * np.log1p(growth))
            sigma = planes.sigma + planes.kappa * np.sqrt(errors.sum(1, keepdims=True))
            errors = errors + change * (errors + (eta * sigma) ** 2 * noise / growth)
    return np.nan_to_num(errors.sum(1), nan=np.inf)
