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
    """Assumption 4 and each theorem, by name, with the strongest promise first.

    Each verdict has its `name`, whether it `covers` the run, its `promise`, and what it `needs` if
    it does not.
    """
    case = _Case(problem, schedule)
    verdicts = [
        case.theorem_5b(),
        case.constant_steps("Theorem 5(a)", case.affine, case.noise_5),
        case.theorem_3b(),
        case.constant_steps("Theorem 3(a)", case.error_bound, case.noise_3),
        case.theorem_4(),
        case.theorem_1(),
        case.theorem_2(),
        _verdict("Assumption 4", case.assumption_4, "the sums behave"),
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
        self.problem, self.facts, self.schedule = problem, (facts := problem.facts), schedule
        self.beta, self.tau = beta, tau = facts.beta or math.nan, facts.tau or math.nan
        self.variance = variance = math.nan if facts.variance is None else facts.variance
        c = schedule.gamma1 * beta
        # The theorems write gamma / (t + offset) ** r_gamma, and eta likewise.
        self.gamma = gamma = schedule.gamma1 * (1 + schedule.offset) ** schedule.r_gamma
        self.eta = eta = schedule.eta1 * (1 + schedule.offset) ** schedule.r_eta
        self.delta = gamma * eta * tau**2 * (1 - c**2)
        self.noise_3 = (2 * gamma**2 * eta * beta + gamma**3 * eta * beta**2 + eta**2) * variance
        self.noise_5 = eta**2 * (1 + c**2) * variance

        self.assumption_4 = assumption_4(schedule.r_gamma, schedule.r_eta)
        ordered = schedule.eta1 <= schedule.gamma1 * (1 + 1e-9)
        self.monotone = [
            (facts.monotone, "a monotone problem"),
            (beta > 0 and variance >= 0, "a known β and a known, finite noise level"),
            (ordered and schedule.r_eta >= schedule.r_gamma, "η ≤ γ"),
        ]
        small = (c < 1, f"γβ < 1 (it is {c:.3g})")
        self.error_bound = [*self.monotone, (tau > 0, "an error bound"), small]
        self.affine = [(facts.affine, "an affine problem"), *self.error_bound]

    def _local(self, moments: float) -> list[Condition]:
        stable = self.facts.monotone or self.facts.locally_stable
        return [
            (stable, "a solution known to be stable"),
            (has_invertible_jacobian(self.problem), "an invertible Jacobian at the solution"),
            (self.facts.moments > moments, f"noise with finite moments above order {moments:.3g}"),
        ]

    def constant_steps(self, name: str, conditions: list[Condition], noise: float) -> Verdict:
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
        if not isinstance(self.problem, NoisyProblem) or self.facts.tau is None:
            return _verdict(name, conditions, promise)
        start = float(self.problem.error(self.problem.start).square().sum())
        return _verdict(name, conditions, promise, None, lambda t: start * (1 - delta) ** t + level)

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
        small = (self.schedule.gamma1 < limit, f"γ < {limit:.3g}")
        conditions = [*self.monotone, *self.assumption_4, small]
        return _verdict("Theorem 1", conditions, "almost sure convergence")

    def theorem_2(self) -> Verdict:
        moments = max(2, 1 / self.schedule.r_gamma if self.schedule.r_gamma else math.inf)
        promise = "convergence with high probability, from a near start with small stepsizes"
        return _verdict("Theorem 2", [*self.assumption_4, *self._local(moments)], promise)

    def theorem_3b(self) -> Verdict:
        r_gamma, nu = self.schedule.r_gamma, self.schedule.r_eta
        paired = abs(r_gamma + nu - 1) < _EXACT and 0.5 < nu < 1
        conditions = [*self.error_bound, (paired, "exponents (1 − ν, ν), ½ < ν < 1")]
        return self._decaying("Theorem 3(b)", conditions, self.noise_3, min(1 - nu, 2 * nu - 1))

    def theorem_4(self) -> Verdict:
        gaps = (self.schedule.r_gamma - 1 / 3, self.schedule.r_eta - 2 / 3)
        conditions = [(max(map(abs, gaps)) < _EXACT, "exponents (1/3, 2/3)"), *self._local(3)]
        promise = "O(t^−1/3) with high probability, from a near start with a large η and offset"
        return _verdict("Theorem 4", conditions, promise, 1 / 3)

    def theorem_5b(self) -> Verdict:
        exponents = (self.schedule.r_gamma, self.schedule.r_eta)
        conditions = [
            *self.affine,
            (exponents == (0, 1), "exponents (0, 1)"),
            (self.schedule.offset > self.eta / self.gamma, "offset > η/γ"),
        ]
        return self._decaying("Theorem 5(b)", conditions, self.noise_5, 1.0)
