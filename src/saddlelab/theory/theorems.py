"""Which of the paper's results cover DSEG on a problem with a schedule, and what they promise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saddlelab.core.facts import Facts
from saddlelab.core.problem import Problem
from saddlelab.problems.closed_form import NoisyProblem
from saddlelab.schedules import Power
from saddlelab.theory.constants import has_invertible_jacobian

Bound = Callable[[np.ndarray], np.ndarray]
Condition = tuple[bool, str]  # whether it is met, and what it asks for
_EXACT = 1e-3  # so that 0.333 and 0.667 count as a third and two thirds


@dataclass(frozen=True)
class Verdict:
    name: str
    needs: str | None  # the first condition that is not met
    promise: str = ""
    rate: float | None = None  # E dist² = O(t ** -rate)
    bound: Bound | None = None  # on E dist², by step; for a rate, only its leading term

    @property
    def covers(self) -> bool:
        return self.needs is None


def coverage(problem: Problem, schedule: Power) -> dict[str, Verdict]:
    """Assumption 4 and each theorem, by name, with the strongest promise first."""
    case = _Case(problem, schedule)
    verdicts = [
        case.theorem_5b(),
        case.theorem_5a(),
        case.theorem_3b(),
        case.theorem_3a(),
        case.theorem_4(),
        case.theorem_1(),
        case.theorem_2(),
        _verdict("Assumption 4", assumption_4(schedule.r_gamma, schedule.r_eta), "the sums behave"),
    ]
    if schedule.scales_players:
        verdicts[:-1] = [Verdict(verdict.name, "schedule.ratio = 1") for verdict in verdicts[:-1]]
    return {verdict.name: verdict for verdict in verdicts}


def assumption_4(r_gamma: float, r_eta: float) -> list[Condition]:
    return [
        (r_gamma + r_eta <= 1 + 1e-9, "r_gamma + r_eta ≤ 1"),
        (2 * r_eta > 1 + 1e-9, "r_eta > 1/2"),
        (2 * r_gamma + r_eta > 1 + 1e-9, "2·r_gamma + r_eta > 1"),
    ]


def lemma_1(facts: Facts, gamma: float, eta: float) -> tuple[float, float]:
    """The descent inequality's factor on |V(x)|², and its constant C."""
    beta, kappa = facts.beta or math.nan, facts.kappa
    descent = gamma * eta * (1 - (gamma * beta) ** 2 - 8 * gamma * eta * kappa**2)
    exploring = 4 * gamma**2 * eta * beta + 2 * gamma**3 * eta * beta**2
    return descent, exploring + 4 * eta**2 + 16 * (gamma * eta * kappa) ** 2


def _verdict(
    name: str,
    conditions: list[Condition],
    promise: str,
    rate: float | None = None,
    bound: Bound | None = None,
) -> Verdict:
    needs = next((asked for met, asked in conditions if not met), None)
    return Verdict(name, needs) if needs else Verdict(name, None, promise, rate, bound)


class _Case:
    """A constant that the problem does not know is NaN, which meets no condition."""

    def __init__(self, problem: Problem, schedule: Power) -> None:
        self.problem, self.facts, self.schedule = problem, problem.facts, schedule
        self.beta, self.tau = self.facts.beta or math.nan, self.facts.tau or math.nan
        self.variance = math.nan if self.facts.variance is None else self.facts.variance
        self.c = schedule.gamma1 * self.beta
        # The theorems write gamma / (t + offset) ** r_gamma, and eta likewise.
        self.gamma = schedule.gamma1 * (1 + schedule.offset) ** schedule.r_gamma
        self.eta = schedule.eta1 * (1 + schedule.offset) ** schedule.r_eta
        self.delta = self.gamma * self.eta * self.tau**2 * (1 - self.c**2)

    def _global(self) -> list[Condition]:
        ordered = self.schedule.eta1 <= self.schedule.gamma1 * (1 + 1e-9)
        return [
            (self.facts.monotone, "a monotone problem"),
            (self.beta > 0 and self.variance >= 0, "a known β and noise level"),
            (ordered and self.schedule.r_eta >= self.schedule.r_gamma, "η ≤ γ"),
        ]

    def _with_error_bound(self) -> list[Condition]:
        small = (self.c < 1, f"γβ < 1 (it is {self.c:.3g})")
        return [*self._global(), (self.tau > 0, "an error bound"), small]

    def _local(self, moments: float) -> list[Condition]:
        stable = self.facts.monotone or self.facts.locally_stable
        return [
            (stable, "a solution known to be stable"),
            (has_invertible_jacobian(self.problem), "an invertible Jacobian at the solution"),
            (self.facts.moments > moments, f"noise with finite moments above order {moments:.3g}"),
        ]

    def _noise_3(self) -> float:
        gamma, eta, beta = self.gamma, self.eta, self.beta
        return (2 * gamma**2 * eta * beta + gamma**3 * eta * beta**2 + eta**2) * self.variance

    def _noise_5(self) -> float:
        return self.eta**2 * (1 + self.c**2) * self.variance

    def _constant_steps(self, name: str, conditions: list[Condition], noise: float) -> Verdict:
        delta = self.delta
        if self.facts.kappa:  # the theorems state their constants for kappa = 0
            descent, constant = lemma_1(self.facts, self.gamma, self.eta)
            delta = descent * self.tau**2 - constant * self.facts.kappa**2
            noise = constant * self.variance
        constant_steps = self.schedule.r_gamma == self.schedule.r_eta == 0
        conditions = [*conditions, (constant_steps, "constant stepsizes")]
        conditions.append((0 < delta < 1, "stepsizes small enough for this kappa"))
        level = noise / delta if delta > 0 else math.nan
        promise = "geometric convergence" + (f" to within {level:.3g}" if level else "")

        def bound(steps: np.ndarray) -> np.ndarray:
            assert isinstance(self.problem, NoisyProblem)
            start = float(self.problem.error(self.problem.start).square().sum())
            return start * (1 - delta) ** steps + level

        known = isinstance(self.problem, NoisyProblem)
        return _verdict(name, conditions, promise, None, bound if known else None)

    def _decaying(
        self, name: str, conditions: list[Condition], noise: float, rate: float
    ) -> Verdict:
        def bound(steps: np.ndarray) -> np.ndarray:
            return noise / (self.delta - rate) / (steps + 1.0) ** rate

        large = (self.delta > rate, f"γητ²(1 − γ²β²) > {rate:.3g} (it is {self.delta:.3g})")
        stated = noise > 0 and not self.facts.kappa
        promise = f"O(t^−{rate:.3g})"
        return _verdict(name, [*conditions, large], promise, rate, bound if stated else None)

    def theorem_1(self) -> Verdict:
        limit = 1 / (3 * max(self.beta, self.facts.kappa))
        conditions = [
            *self._global(),
            *assumption_4(self.schedule.r_gamma, self.schedule.r_eta),
            (self.schedule.gamma1 < limit, f"γ < {limit:.3g}"),
        ]
        return _verdict("Theorem 1", conditions, "almost sure convergence")

    def theorem_2(self) -> Verdict:
        r_gamma = self.schedule.r_gamma
        conditions = [
            *assumption_4(r_gamma, self.schedule.r_eta),
            *self._local(max(2, 1 / r_gamma if r_gamma else math.inf)),
        ]
        promise = "convergence with high probability, from a near start with small stepsizes"
        return _verdict("Theorem 2", conditions, promise)

    def theorem_3a(self) -> Verdict:
        return self._constant_steps("Theorem 3(a)", self._with_error_bound(), self._noise_3())

    def theorem_3b(self) -> Verdict:
        r_gamma, nu = self.schedule.r_gamma, self.schedule.r_eta
        paired = abs(r_gamma + nu - 1) < _EXACT and 0.5 < nu < 1
        conditions = [*self._with_error_bound(), (paired, "exponents (1 − ν, ν), ½ < ν < 1")]
        return self._decaying("Theorem 3(b)", conditions, self._noise_3(), min(1 - nu, 2 * nu - 1))

    def theorem_4(self) -> Verdict:
        gaps = (self.schedule.r_gamma - 1 / 3, self.schedule.r_eta - 2 / 3)
        conditions = [(max(map(abs, gaps)) < _EXACT, "exponents (1/3, 2/3)"), *self._local(3)]
        promise = "O(t^−1/3) with high probability, from a near start with a large η and offset"
        return _verdict("Theorem 4", conditions, promise, 1 / 3)

    def theorem_5a(self) -> Verdict:
        conditions = [(self.facts.affine, "an affine problem"), *self._with_error_bound()]
        return self._constant_steps("Theorem 5(a)", conditions, self._noise_5())

    def theorem_5b(self) -> Verdict:
        exponents = (self.schedule.r_gamma, self.schedule.r_eta)
        conditions = [
            (self.facts.affine, "an affine problem"),
            *self._with_error_bound(),
            (exponents == (0, 1), "exponents (0, 1)"),
            (self.schedule.offset > self.eta / self.gamma, "offset > η/γ"),
        ]
        return self._decaying("Theorem 5(b)", conditions, self._noise_5(), 1.0)
