"""The schedules that choose their own stepsizes, from the problem and the method."""

import math
from dataclasses import dataclass, replace

from saddlelab.core.power import Power, Ratio, Schedule
from saddlelab.core.problem import Problem, lipschitz_estimate
from saddlelab.optimizers.base import Optimizer
from saddlelab.schedules.for_length import fitted

# How far Theorems 3 and 5's strict inequalities are cleared.
_MARGIN = 1.1


@dataclass(frozen=True)
class Auto(Schedule):
    """A power schedule whose missing keys come from the paper's tables, or else its theorems."""

    name = "auto"
    gamma1: float | None = None
    eta1: float | None = None
    r_gamma: float | None = None
    r_eta: float | None = None
    offset: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        known = problem.stepsizes()
        if optimizer.original.name in known:
            defaults = known[optimizer.original.name]
        elif optimizer.family in known:
            defaults = optimizer.adapt(known[optimizer.family])
        elif vars(self).keys() - self._given().keys() <= {"ratio"}:
            defaults = Power()  # nothing is missing, so a model need not have second derivatives
        else:
            defaults = Theory().resolve(problem, optimizer)
        return replace(defaults, **self._given()).resolve(problem, optimizer)

    def for_length(self, problem: Problem, optimizer: Optimizer, steps: int) -> Power | None:
        """Better stepsizes for a run of this length. They go together, so none may be given."""
        if self._given() or not (problem.facts.spectrum and optimizer.stepsizes):
            return None
        return fitted(problem, optimizer, Theory.for_dseg(problem, optimizer.reach), steps)


@dataclass(frozen=True)
class Constant(Schedule):
    """Stepsizes that never decay. A missing one is `auto`'s first."""

    name, r_eta = "constant", 0.0
    gamma1: float | None = None
    eta1: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        return Auto(self.gamma1, self.eta1, 0.0, 0.0, 0.0, self.ratio).resolve(problem, optimizer)


@dataclass(frozen=True)
class Theory(Schedule):
    """The stepsizes of Theorem 5 for an affine problem, and of Theorem 3 for any other.

    `c` is gamma1 * beta; left out, it is the largest value that suits the optimizer.
    """

    name = "theory"
    c: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        power = optimizer.adapt(self.for_dseg(problem, self.c or optimizer.reach))
        ratio = 1.0 if self.ratio is None else self.ratio
        return replace(power, ratio=ratio).resolve(problem, optimizer)

    @staticmethod
    def for_dseg(problem: Problem, c: float) -> Power:
        facts = problem.facts
        gamma = c / max(lipschitz_estimate(problem), 3 * facts.kappa)
        steady = Power(gamma, gamma / 2, 0.0, 0.0, 0.0)
        if facts.variance == 0:
            if facts.kappa == 0 or facts.tau is None:
                return steady
            # Small enough that Lemma 1's contraction outweighs its noise term.
            gain = gamma * facts.tau**2 * (1 - c**2)
            return replace(steady, eta1=min(gamma / 2, gain / (8 * facts.kappa**2)))
        if facts.tau is None:
            return Power(gamma, gamma / 2, 1 / 3, 2 / 3, 99.0)
        contraction = gamma * facts.tau**2 * (1 - c**2)
        if facts.affine:
            eta = _MARGIN / contraction
            offset = math.floor(eta / gamma) + 1.0
            return Power(gamma, eta / (1 + offset), 0.0, 1.0, offset)
        # With eta1 = gamma1, the offset is what lifts Theorem 3's Δ above its rate of 1/3.
        offset = float(math.ceil(_MARGIN / 3 / (gamma * contraction)))
        return Power(gamma, gamma, 1 / 3, 2 / 3, offset)
