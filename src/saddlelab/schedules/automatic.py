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
    """The default: a power schedule that keeps the keys you give, and picks the rest.

    A problem that has stepsizes of its own, such as the paper's, gets those. Each method adapts
    them to its rule, and yours starts from those of `dseg`. Any other problem gets `theory`.

    On an ill-conditioned matrix, the theorem's stepsizes stay large until the noise has carried the
    iterate away. So on your own monotone affine problem with noise, the schedule is fitted: it has
    the least expected `dist2` at the run's last step. `og` is fitted too, and other methods start
    from the fit for `dseg`. A longer run then has other stepsizes, and does not begin as the
    shorter one did. The fit is right to about 10% for a normal matrix, and is an estimate for any
    other. On a pure rotation it may give `dseg` a gamma far above 1/beta.

    The fit knows the solution, as a search would, so it may even end under the statistical floor.
    A leaderboard does not use it. The theorem's stepsizes stay if they are within 1.5× of the fit,
    or if you give any `schedule.*` key. They also stay for the output `average`, and under
    `run.instances`.
    """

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
    """Stepsizes that never decay. A missing one is the first of `auto`, before any fitting."""

    name, r_eta = "constant", 0.0
    gamma1: float | None = None
    eta1: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        return Auto(self.gamma1, self.eta1, 0.0, 0.0, 0.0, self.ratio).resolve(problem, optimizer)


@dataclass(frozen=True)
class Theory(Schedule):
    """The stepsizes of Theorem 5 for an affine problem, and of Theorem 3 for any other.

        gamma1 = c / max(beta, 3 * kappa)

    beta is the field's Lipschitz constant, or a local estimate of it. tau is the constant in |V(x)|
    ≥ tau·dist(x, solutions). Left out, `c` is the method's own.

    - On an affine problem with noise, gamma is constant and eta_t = eta / (t + offset). Here eta =
      1.1 / (gamma·tau²·(1 − c²)), and the offset is just above eta / gamma. It grows as (beta /
      tau)², so on an ill-conditioned matrix a run gets worse before it gets better.
    - On another problem with a known tau, the exponents are 1/3 and 2/3, and eta1 = gamma1. The
      offset is large enough for the rate t^(−1/3).
    - If tau is unknown, the exponents are the same, eta1 = gamma1 / 2, and the offset is 99.
    - Without noise both stepsizes are constant, and eta = gamma / 2, or less if `kappa` calls for
      it.
    """

    name = "theory"
    c: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        reach = optimizer.reach if problem.facts.beta else optimizer.local_reach or optimizer.reach
        power = optimizer.adapt(self.for_dseg(problem, self.c or reach))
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
