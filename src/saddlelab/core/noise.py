"""Additive noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saddlelab.core.errors import check_choice, check_number
from saddlelab.core.facts import Facts

LAWS = ("gaussian", "uniform", "student_t")


@dataclass(frozen=True)
class Noise:
    """Independent zero-mean noise on the first `noisy` of `size` coordinates.

    Each has the standard deviation `sigma + kappa * dist / sqrt(noisy)` under every law, so that
    E|Z|² = (σ + kappa * dist)², with σ² = noisy * sigma², as in the paper. Student's t has no
    variance for df ≤ 2, and then that number is its scale.
    """

    size: int
    noisy: int
    sigma: float
    kappa: float = 0.0
    law: str = "gaussian"
    df: float = 5.0
    generators = 1

    def __post_init__(self) -> None:
        check_number("problem.sigma", self.sigma, at_least=0, below=1e100)
        check_number("problem.kappa", self.kappa, at_least=0, below=1e100)
        check_choice("problem.noise", self.law, LAWS)
        check_number("problem.df", self.df, above=1)  # below that there is no mean

    @property
    def width(self) -> int:
        return self.size if self.sigma or self.kappa else 0

    @property
    def has_variance(self) -> bool:
        return self.law != "student_t" or self.df > 2 or not self.width

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        (random,) = generators
        # With kappa the level depends on the point, so the sample keeps unit variance.
        level = 1.0 if self.kappa else self.sigma
        if self.law == "gaussian":
            random.standard_normal(out=out)
        elif self.law == "uniform":
            random.random(out=out)
            out -= 0.5
            level *= math.sqrt(12)
        else:
            out[:] = random.standard_t(self.df, out.shape)
            level *= math.sqrt((self.df - 2) / self.df) if self.has_variance else 1
        out *= level
        out[:, self.noisy :] = 0

    def describe(self, facts: Facts) -> Facts:
        return facts.but(
            variance=self.noisy * self.sigma**2 if self.has_variance else None,
            kappa=self.kappa,
            moments=self.df if self.law == "student_t" else math.inf,
        )
