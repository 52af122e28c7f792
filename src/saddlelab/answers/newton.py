"""Newton's method on a noisy field, with the intervals of its point.

Each stage averages fresh answers at the point, moves until that mean says to stay, and tests the
linear model on which the intervals rest.
"""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from saddlelab.answers.certificate import answer
from saddlelab.answers.criterion import HALF_WIDTH
from saddlelab.answers.jacobian import DIRECTIONS, REACH, Doubts, Jacobian, shifts_of
from saddlelab.answers.mean import LEAST_ANSWERS, Mean
from saddlelab.answers.stacked import SeedOracle
from saddlelab.core.normal import half_widths
from saddlelab.engine.oracle import OutOfCalls

_FIRST, _GROWTH, _AT_A_TIME = 32, 3.0, 2**14  # answers
_STEADY = 16  # times the squared noise of one sample's Jacobian, as a number of samples
_BY_CHANCE = 1e-3  # that sound intervals are refuted
_MOVES = 12  # in a stage
_SETTLED, _SETTLED_AT_LAST = 1.5, 0.15  # standard errors
_REFUSED, _ROUGH = 0.6, 0.35  # errors of the linear model, as shares of a move
_TRUSTED, _WANTED = 0.2, 0.07  # and of an interval
_USUAL_SHARE, _LARGEST_SHARE = 0.05, 0.9  # of the calls, for the Jacobian

_SHORT = "the run is too short for an interval, so allow more calls"
_SINGULAR = "the Jacobian is singular, so there are many solutions or none"
_LOST = "the Jacobian is singular, or its flattest direction is still lost in the noise"
_HEAVY = "the noise's variance may be infinite, or else its heavy tails need more or larger batches"
_RARE = "a few rows that have not been drawn yet change the solution, so allow more calls"
_REPELS = "the point repels gradient methods, so it is no minimum for some player"
_MOVING = "the point is still moving, so there may be no solution nearby"
_CURVED = "the field bends too much within the error bars, or is flat at the solution"
_BROKEN = "the field is not finite near the point"


class Newton:
    """With `tol` it ends once its own point is good enough. Otherwise it spends its budget."""

    def __init__(self, oracle: SeedOracle, x: Tensor, tol: float, *, ends: bool = True) -> None:
        self.oracle, self.x, self._tol, self._ends = oracle, x.cpu().double(), tol, ends
        self._mean, self._jacobian = Mean.empty(len(x)), None
        self.spent, self._assessed, self._moved = False, False, False
        self._target, self._moves, self._radius = _FIRST, _MOVES, math.inf
        self._wanted, self._for_jacobian, self._overhead = 2, 0, 0  # samples, and calls
        self._errors = torch.full_like(self.x, math.inf)
        self._margin = (
            1.0  # on the errors, for the Jacobian's own, as Student's t allows for theirs
        )
        self.estimate: dict[str, Tensor] = {}  # the last that could be trusted
        self.obstacle = _SHORT

    _jacobian: Jacobian | None

    @property
    def calls(self) -> int:
        return self.oracle.calls

    @property
    def over(self) -> bool:
        ended = self._ends and self._assessed and self.half_width(self.x) <= self._tol
        return self.spent or ended or self.obstacle == _BROKEN

    @property
    def lost(self) -> bool:
        """Whether another start would serve better."""
        return self.obstacle in (_MOVING, _BROKEN, _REPELS)

    def half_width(self, x: Tensor) -> float:
        """Of the widest interval around this point."""
        if not self.estimate:
            return math.nan
        offset, covariance = self.estimate["centre"] - x.cpu(), self.estimate["covariance"]
        return float(half_widths(offset.numpy(), covariance.diagonal().sqrt().numpy()).max())

    def answer(self, x: Tensor) -> dict[str, Any]:
        reached, why = self.half_width(x), self.obstacle
        if self.estimate and reached > self._tol:
            offset = float((self.estimate["centre"] - x.cpu()).abs().max())
            times = float(f"{(reached / self._tol) ** 2 + 0.05:.2g}")
            why = f"it would take about {times:,.12g} times the calls" + ", or auto" * (
                not self._ends
            )
            if offset > 0.8 * reached:
                why = f"the method's point is still {offset:.2g} from the solution in a coordinate"
        return answer(HALF_WIDTH, reached, self._tol, why) | self.estimate

    def work(self) -> None:
        """One short piece, after which a snapshot can be taken."""
        before = self.calls
        try:
            if self._mean.weight < self._target - 1:
                return self._gather()
            if self._wanted:
                return self._measure_jacobian()
            if self._assessed:
                return self._plan()
            if not (self._moves and self._move()):
                self._assess()
            self._overhead += self.calls - before
        except OutOfCalls:
            self.spent = True

    def _gather(self) -> None:
        count = min(math.ceil(self._target - self._mean.weight), _AT_A_TIME)
        self._mean = self._mean.with_answers(self.oracle(self.x[None], max(2, count))[0])
        if not self._mean.covariance.isfinite().all():
            self.obstacle, self.estimate = _BROKEN, {}

    def _plan(self) -> None:
        """The next stage's size, with calls left over for its moves and its test."""
        weight, widest = self._mean.weight, 1.96 * float(self._errors.max())
        needed = 1.03 * weight * (widest / self._tol) ** 2 if self._ends else math.inf
        needed = max(needed, weight + LEAST_ANSWERS - self._mean.answers)
        if needed < weight and self.obstacle not in (_LOST, _SHORT):
            needed = 1.5 * weight
        if needed > 1.6 * weight:  # the forecast is rough, so it is made again on the way
            needed *= 0.75
        more = min(max(needed, 1.02 * weight), _GROWTH * weight) - weight
        self.oracle.afford(self._reserve + math.ceil(weight / 50) + 2)
        room = self.oracle.left - self._reserve
        self._target = math.ceil(weight + max(2, room if room < 1.3 * more else more))
        self._assessed, self._moves, self._overhead = False, _MOVES, 0

    @property
    def _reserve(self) -> int:
        """The calls that a stage may need after its fresh answers."""
        return 2 * self._overhead + 8 * DIRECTIONS * self._probes(self.oracle.budget)

    def _probes(self, calls: int) -> int:
        """Samples for each direction of a test."""
        assert self._jacobian
        return max(2, min(self._jacobian.count // 4, calls // (100 * DIRECTIONS)))

    def _lengths(self) -> Tensor:
        """Of the differences: as long as the errors, over which a field with jumps is smooth."""
        least = self.oracle.eps ** (1 / 3) * self.x.abs() + min(self._tol, 1.0) / 1000
        noisy = self._jacobian is not None and self._jacobian.count + self._wanted > 2
        most = (1 + self.x.abs()) / (10 if noisy else 100)
        return ((REACH if noisy else 1) * self._errors).minimum(most).maximum(least)

    def _measure_jacobian(self) -> None:
        each, before = 2 * (len(self.x) + 1), self.calls
        pairs = min(-(-self._wanted // 2), max(1, _AT_A_TIME // each))
        found = Jacobian.measured(self.oracle, self.x, lengths := self._lengths(), pairs)
        self._for_jacobian += self.calls - before
        if not found.matrix.isfinite().all():  # the field may be defined only nearer the point
            self._errors = lengths / 100
            if self._lengths().equal(lengths):
                self.obstacle, self.estimate = _BROKEN, {}
            return
        self._wanted = max(0, self._wanted - 2 * pairs)
        if self._jacobian and self._jacobian.count:
            self._jacobian = self._jacobian.joined(found)
        else:
            self._jacobian, self._moved = found, False

    def _improve(self, doubts: Doubts, limit: float, share: float) -> bool:
        """Orders a new Jacobian or more samples of it, if that helps and `share` allows."""
        assert self._jacobian
        count, each = self._jacobian.count, len(self.x) + 1
        others = self.calls - self._for_jacobian
        room = min(share / (1 - share) * others - self._for_jacobian, self.oracle.left / 2) // each
        stale = doubts.misfit > limit >= doubts.noise and self._moved
        if stale and self.oracle.left > 4 * each:
            self._wanted, self._jacobian.count = int(max(2, min(count, room))), 0
        elif doubts.noise > limit and room >= max(2, count / 8):
            lacking = count * (min(1.1 * doubts.noise / limit, 1.5) ** 2 - 1)
            self._wanted = math.ceil(min(lacking, room))
        return bool(self._wanted)

    def _update_errors(self) -> Tensor:
        assert self._jacobian
        inverse = self._jacobian.inverse
        rounding = self.oracle.eps * self.x.abs() + 1e-100
        covariance = self._margin**2 * inverse @ self._mean.covariance @ inverse.T
        covariance = (covariance + covariance.T) / 2 + torch.diag(rounding**2)
        covariance.diagonal().abs_()
        self._errors = covariance.diagonal().sqrt()
        return covariance

    @property
    def _is_narrow(self) -> bool:
        return self._ends and 1.96 * float(self._errors.max()) <= self._tol

    @property
    def _is_last(self) -> bool:
        """Whether the run may end with this stage."""
        return self._is_narrow or self.oracle.left < _GROWTH * self._mean.weight + self._reserve

    def _is_small(self, step: Tensor, share: float) -> bool:
        least = self._tol / 1000 + 4 * self.oracle.eps * self.x.abs()
        return bool((step.abs() <= share * self._errors + least).all())

    def _move(self) -> bool:
        """False if the point is settled. The same samples at both ends carry the mean along."""
        assert self._jacobian
        self._update_errors()
        mean, jacobian = self._mean, self._jacobian
        scale = max(1 + float(self.x.abs().max()), self._tol * len(self.x) ** 0.5)
        settled = 0.0 if jacobian.singular else _SETTLED_AT_LAST if self._is_last else _SETTLED
        if self._is_small(jacobian.step(mean, scale, math.inf)[0], settled):
            return False
        step, solver = jacobian.step(mean, scale, self._radius)
        points = torch.stack([self.x, self.oracle.rounded(self.x + step)])
        step = points[1] - self.x
        # A few samples may all miss a field's jumps, and must not outvote the Jacobian's many.
        changes = self.oracle(points, max(4, int(mean.weight / 200), jacobian.count)).diff(dim=0)[0]
        self._moves -= 1
        spread = float((changes @ solver.T).var(0).sum())
        variance = float((solver @ mean.covariance * solver).sum())
        carried = spread <= mean.weight * variance / 4  # else fresh answers are worth more
        length = float(step.norm()) or math.inf
        if carried and spread:
            # The first balances these calls against the fresh answers that their noise undoes.
            count = max((spread * mean.weight / variance / 2) ** 0.5, _STEADY * spread / length**2)
            count = min(count, mean.weight / 4, self.oracle.left / 4)
            if (more := int(count) - len(changes)) > 0:
                changes = torch.cat([changes, self.oracle(points, more).diff(dim=0)[0]])
        error = float((solver @ (changes.mean(0) - jacobian.matrix @ step)).norm()) / length
        spread = float((changes @ solver.T).var(0).sum())
        noise = (spread / jacobian.count) ** 0.5 / length
        chance = spread / len(changes) / length**2
        misfit = max(0.0, error**2 - 3 * (chance + noise**2)) ** 0.5 if error < 1e100 else math.inf
        if not math.hypot(misfit, noise) <= _REFUSED:
            if not self._improve(Doubts(noise, misfit), _ROUGH, _LARGEST_SHARE) or misfit > 1:
                self._radius = float(step.norm()) / 4 or self._radius
            return True
        self.x, self._moved = points[1], True
        self._radius = max(self._radius, (2 if misfit > _ROUGH else 8) * float(step.norm()))
        if carried:
            self._mean = mean.moved(changes, spread / len(changes) / variance if spread else 0.0)
        else:
            self._mean, self.estimate = Mean.empty(len(step)), {}
        # With fewer answers, the noise that one move's error brings would spoil the next.
        self._target = int(max(_FIRST, self._mean.weight, _STEADY * spread / length**2))
        self._improve(Doubts(noise, misfit), _ROUGH, _LARGEST_SHARE)
        return True

    def _assess(self) -> None:
        assert self._jacobian
        jacobian, covariance = self._jacobian, self._update_errors()
        step = -jacobian.inverse @ self._mean.value
        narrow, last = self._is_narrow, self._is_last
        if self._mean.answers < LEAST_ANSWERS or jacobian.singular:
            why = _SINGULAR if jacobian.singular else _SHORT
            if jacobian.singular and self._improve(Doubts(1.0, 0.0), _ROUGH, 0.3):
                self._moves = _MOVES  # a few small batches have a low rank
        else:
            doubts, flat = self._doubts(covariance, thorough=last)
            near = self._ends and 1.96 * float(self._errors.max()) <= 2 * self._tol
            covariance = self._update_errors()
            share = 0.95 if near else 0.4
            if doubts.total > _TRUSTED and self._improve(doubts, 0.9 * _TRUSTED, share):
                self._moves = _MOVES
                return
            obstacles = {
                _HEAVY: not self._mean.has_light_tails and self._is_small(step, 5.0),
                _LOST: doubts.noise > 0.7 * _TRUSTED and doubts.total > _TRUSTED,
                _REPELS: jacobian.repulsion > 0,
                _MOVING: not self._is_small(step, 3.0),
                _SINGULAR: flat,
                _CURVED: not doubts.total <= _TRUSTED,
                _SHORT: not last,
            }
            why = next((why for why, met in obstacles.items() if met), "")
            why = why or _RARE * self._is_refuted(self.x + step)
            if why or not narrow:
                self._improve(doubts, _WANTED, _USUAL_SHARE)
        self.obstacle, self._assessed = why, True
        if why != _SHORT:
            self.estimate = {} if why else {"centre": self.x + step, "covariance": covariance}

    def _is_refuted(self, centre: Tensor) -> bool:
        """Whether one pass over the data puts its solution far outside the intervals."""
        assert self._jacobian
        if (field := self.oracle.whole(self.x)) is None:
            return False
        missed = (self.x - self._jacobian.inverse @ field - centre).abs()
        limit = -NormalDist().inv_cdf(_BY_CHANCE / 2 / len(centre))
        return not bool((missed <= limit * self._errors + self._tol / 100).all())

    def _doubts(self, covariance: Tensor, *, thorough: bool) -> tuple[Doubts, bool]:
        """And whether the flattest slope alone is at fault."""
        assert self._jacobian
        jacobian, shifts = self._jacobian, shifts_of(covariance, self.calls)
        count = self._probes(self.calls)
        floor = self._errors + self._lengths() / 1000
        doubts = jacobian.probed(self.oracle, self.x, shifts, floor, count)
        if not (thorough and doubts.total <= _TRUSTED):
            return doubts, False
        weakest = jacobian.weakest(self.oracle, self.x, shifts[:2], self._lengths(), 2 * count)
        if weakest.total <= _TRUSTED:
            self._margin = 1 + 3 * weakest.noise**2
            return doubts, False
        return weakest._replace(misfit=weakest.bend), weakest.bend > weakest.noise

    def snapshot(self) -> dict[str, Any]:
        jacobian = self._jacobian and [self._jacobian.matrix, self._jacobian.count]
        parts = {"_mean": list(self._mean), "_jacobian": jacobian, "oracle": self.oracle.snapshot()}
        return vars(self) | parts

    def restore(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot, oracle=self.oracle, _mean=Mean(*snapshot["_mean"]))
        self._jacobian = snapshot["_jacobian"] and Jacobian(*snapshot["_jacobian"])
        self.oracle.restore(snapshot["oracle"])
