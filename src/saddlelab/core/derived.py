"""Problems made from another one, by replacing some of its parts."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.devices import moved
from saddlelab.core.domain import Domain, Geometry, Player
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import lazy
from saddlelab.core.problem import PENALTY, RESIDUAL2, Problem, lipschitz_estimate

log = logging.getLogger(__name__)

# What a problem may offer its user, besides the parts that a run needs.
_OFFERS = ("load", "players", "min_player", "max_player", "pictures", "conclusions")


class _Derived(Problem):
    def __init__(self, problem: Problem, **parts: Any) -> None:
        vars(self).update(vars(problem.replaced(inner=problem, **parts)))
        vars(self).update({k: getattr(problem, k) for k in _OFFERS if hasattr(problem, k)})


class Constrained(_Derived):
    """Each player, in order, within a set or under a penalty; None leaves a player free.

    A set is any object with `project(x)`. A penalty is any object with `prox(x, step)` and
    `value(x)`, and its player pays it, whether they minimise or maximise.

    The metric `residual2` is |x − prox(x − V(x))|², which is zero exactly at a solution. There,
    prox is each set's projection and each penalty's step of size 1. The metric `penalty` is the sum
    of the penalties' values.
    """

    def __init__(
        self,
        problem: Problem,
        min_set: Geometry | None = None,
        max_set: Geometry | None = None,
        *more_sets: Geometry | None,
    ) -> None:
        sets, sizes = (min_set, max_set, *more_sets), problem.domain.sizes
        if problem.facts.constrained:
            raise InputError(f"constraints: {problem.name} has constraints of its own")
        if len(sizes) == 1 and max_set:
            raise InputError(
                f"constraints.max: {problem.name} has no players; constraints.min takes every "
                "coordinate, unless problem.split says how many are the minimiser's"
            )
        if not all(map(_is_geometry, sets)) or len(sets) != max(2, len(sizes)):
            raise InputError(
                f"constraints: {problem.name} takes a set or None for each of its {len(sizes)} "
                f"players, as in Constrained(game{', NonNegative()' * min(len(sizes), 3)}). A set "
                "has project(x), and a penalty in its place has prox(x, step) and value(x)"
            )
        domain = Domain.of(sizes, sets[: len(sizes)])
        metrics = RESIDUAL2 | {k: m for k, m in problem.metrics.items() if not m.unconstrained}
        metrics |= {k: m for k, m in PENALTY.items() if domain.penalised and k not in metrics}
        guess = lazy(lipschitz_estimate, problem)
        super().__init__(
            problem,
            domain=domain,
            start=_first_projection(domain, problem.start),
            metrics=metrics,
            main_metric=problem.main_metric if problem.main_metric in metrics else "residual2",
            facts=problem.facts.but(
                constrained=True, lipschitz=guess, solution=None, spectrum=None
            ),
        )


def _is_geometry(given: Any) -> bool:
    needed = "value" if hasattr(given, "prox") else "project"
    return given is None or (hasattr(given, needed) and not isinstance(given, type))


def _first_projection(domain: Domain, start: Tensor) -> Tensor:
    """It shows a set or a penalty that does not fit its player."""
    domain, x = moved(domain, start.device, start.dtype), start[None, None].clone()
    for player, own in zip(domain.players, domain.split(x), strict=True):
        for name, more in (("project", []), ("prox", [torch.ones_like(own[..., :1])])):
            if not hasattr(player.geometry, name):
                continue
            try:
                found = getattr(player.geometry, name)(own.clone(), *more)
                gave = found.shape if isinstance(found, Tensor) else f"a {type(found).__name__}"
                fault = f"it gave {gave}"
            except RuntimeError as error:
                found, fault = None, str(error)
            if not isinstance(found, Tensor) or found.shape != own.shape:
                raise InputError(
                    f"constraints: {type(player.geometry).__name__}.{name} must turn a tensor of "
                    f"shape {list(own.shape)}, player {player.number}'s part, into another: {fault}"
                )
        if player.penalised:
            _check_prox(player, own)
    return domain.project(x)[0, 0]


def _check_prox(player: Player, like: Tensor) -> None:
    """Each step's answer must cost no more, for that step, than x or the answers for the others."""
    x = torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
    steps = x.new_tensor([0.01, 0.5, 1, 2, 100])
    points = [player.prox(x, step.expand(1, 1, 1)) for step in steps] + [x]
    values = torch.stack([torch.as_tensor(player.geometry.value(y)).to(x).sum() for y in points])
    costs = values + torch.stack([(y - x).square().sum() for y in points]) / (2 * steps[:, None])
    if (costs.diagonal() - costs.amin(1) > 1e-3 * costs.diagonal().abs() + 1e-6).any():
        log.warning(
            "%s.prox(x, step) does not minimise value(y) + |y − x|² / (2·step) at a random x. If "
            "the fault is in prox, runs will end at a wrong point.",
            type(player.geometry).__name__,
        )


class Scaled(_Derived):
    """The same problem in other units. Its metrics stay in the old ones, to be comparable."""

    def __init__(self, problem: Problem, factor: float) -> None:
        check_number("problem.field_scale", factor, at_least=1e-30, at_most=1e30)
        facts = problem.facts
        scaled = facts.but(
            beta=facts.beta and factor * facts.beta,
            tau=facts.tau and factor * facts.tau,
            variance=facts.variance and factor**2 * facts.variance,
            kappa=factor * facts.kappa,
            lipschitz=lazy(_scaled_guess, problem, factor),
            # The paper's instances keep the theorem's stepsizes, which a spectrum would replace.
            spectrum=facts.spectrum if facts.spectrum and not problem.stepsizes() else None,
        )
        super().__init__(problem, scale=factor * problem.scale, facts=scaled, stepsizes=dict)


class Continued(_Derived):
    """The same problem, with each seed starting where an earlier result ended."""

    def __init__(self, problem: Problem, earlier: Any) -> None:
        if not earlier.points or earlier.diverged_seeds:
            raise InputError("run.start: that run diverged, or kept no points")
        size, needed = earlier.points[earlier.main_output].shape[1], len(problem.start)
        if size != needed:
            raise InputError(f"run.start: has {size:,} coordinates; the problem has {needed:,}")
        game = getattr(problem.operator, "autograd", None)
        if earlier.buffers.keys() != (game.players.buffers if game else {}).keys():
            raise InputError("run.start: its buffers are not those of these players")
        super().__init__(problem, earlier=earlier)


def last_points(
    earlier: Any, seeds: Sequence[int], like: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """And buffers. A seed has its own; those that the result lacks take its seeds in turn."""
    rows = [(seed - earlier.seeds[0]) % len(earlier.seeds) for seed in seeds]
    buffers = {name: torch.tensor(own[rows]) for name, own in earlier.buffers.items()}
    x = torch.tensor(earlier.points[earlier.main_output][rows])
    return x.to(like), moved(buffers, like.device, like.dtype)


def _scaled_guess(problem: Problem, factor: float) -> float:
    return factor * lipschitz_estimate(problem)
