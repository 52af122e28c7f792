"""The scale of the stepsizes, from nothing but the oracle's answers near the start."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.backends.batch import Batch
from saddlelab.backends.trajectories import explained
from saddlelab.core.derived import Scaled
from saddlelab.core.errors import InputError, first_line
from saddlelab.core.power import Power
from saddlelab.engine.loop import Monitor
from saddlelab.engine.oracle import CountingOracle
from saddlelab.engine.settings import Setting
from saddlelab.engine.streams import Streams
from saddlelab.lab.start import Spec, start_run

log = logging.getLogger(__name__)

_SAMPLES, _ROUNDS = 4, 6
_RADIUS = 0.01  # of a finite difference, over the player's length
_NOISY_STEPS = 10  # that it should take noise to carry a player as far as they are long
_LEAST_MOVE = 0.03  # over the player's length
_SMALL = 0.01  # of the step, for a trial of the rule


class Scales(NamedTuple):
    """Of steps along the field. The first player stands for all but the second."""

    joint: float  # the step that all players could take alike
    steps: tuple[float, float]  # that the first and the second could take
    moves: tuple[float, float]  # of a coordinate of theirs, in one step

    @property
    def ratio(self) -> float:
        return self.steps[1] / self.steps[0]

    def for_degree(self, degree: int) -> "Scales":
        """For a rule whose moves grow as this power of the field: 0 for Adam, 2 for SHGD."""
        steps = [step**degree for step in self.steps] if degree else self.moves
        joint = self.joint**degree if degree else max(self.moves)
        return self._replace(joint=_rounded(joint), steps=(_rounded(steps[0]), _rounded(steps[1])))


@torch.no_grad()
def scales_of(spec: Spec) -> Scales:
    batch = Batch.of(spec.problem, [spec.setting], replace(spec.plan, seeds=1))
    problem, x = batch.plain, batch.turned_back(batch.first_position().state.x)
    streams = Streams(problem, [spec.plan.seed], lambda block: block, {})
    oracle, second = CountingOracle(problem, streams.draw), torch.zeros_like(x)
    for own in oracle.players[1:2]:
        second[..., own] = 1
    masks = [mask for mask in (1 - second, second) if mask.any()]
    samples, random = [oracle.draw().clone() for _ in range(_SAMPLES)], np.random.default_rng(0)

    def answers(at: Tensor) -> Tensor:
        with explained([], spec.plan):
            return torch.stack([oracle(at, sample) for sample in samples])

    here, sets = answers(x), [player.geometry for player in problem.domain.players]

    def gain(*cycle: Tensor) -> float:
        """The Jacobian's norm from each of these players to the next, by power iteration."""
        way, gains = torch.from_numpy(random.standard_normal(x.shape)).to(x) * cycle[0], []
        for turn in range(_ROUNDS):
            source, target = (cycle[at % len(cycle)] for at in (turn, turn + 1))
            way = _RADIUS * max(_length(x * source), 0.1) * way / (_length(way) or 1)
            moves = (oracle.project(x + sign * way) - x for sign in (1, -1))
            move = max(moves, key=_length) * source  # a set may block one of them
            way = ((answers(x + move) - here).mean(0) * target).nan_to_num(0, 0, 0)
            gains.append(_length(way) / (_length(move) or math.inf))
        return max(gains)

    curvatures, coupling = [gain(mask) for mask in masks], gain(*masks) if masks[1:] else 0.0
    lengths = [_length(here * mask) / _SAMPLES**0.5 or 1.0 for mask in masks]
    joint = 1 / (math.hypot(max(curvatures), coupling) or max(lengths) / (1 + _length(x)))
    limits = []
    for mask, curvature, own in zip(masks, curvatures, sets, strict=False):
        noise, room = _length(here.std(0) * mask), _length(x * mask) * hasattr(own, "project")
        limits.append(max(curvature, _NOISY_STEPS * noise / room if room else 0))
    steps = _balanced(limits[0], limits[-1], coupling, joint)
    moves = [  # a network's first gradients may be far smaller than its later ones
        max(step * length, _LEAST_MOVE * _length(x * mask)) / float(mask.sum()) ** 0.5
        for step, length, mask in zip(steps, lengths, masks, strict=False)
    ]
    return Scales(joint, steps, (moves[0], moves[-1]))


def _balanced(first: float, second: float, coupling: float, joint: float) -> tuple[float, float]:
    """Steps of at most 1 / each player's limit, whose product is at most 1 / coupling²."""
    slow = max(first, second, coupling) or 1 / joint
    fast = max(min(first, second), coupling**2 / slow) or slow
    return (1 / slow, 1 / fast) if first >= second else (1 / fast, 1 / slow)


class Habits(NamedTuple):
    stepsizes: tuple[str, ...]  # those that move its iterate
    degree: int  # its moves grow as this power of the field
    takes_a_ratio: bool = False


def habits_of(spec: Spec, scales: Scales) -> Habits:
    """By trying the rule, so that a copy of it need declare nothing."""
    rule, step = spec.setting.optimizer, min(scales.joint, *scales.steps)
    small = Power(_SMALL, _SMALL, 0.5, 0.5)

    def ends(factor: float, steps: int, *schedules: Power) -> list[np.ndarray]:
        plan = replace(spec.plan, seeds=1, steps=steps, calls=None, instances=False, path=False)
        plan = replace(plan, mode="sample", output=None, brief=True)
        plan = plan if steps > 2 else replace(plan, compile=False)
        problem, settings = (
            Scaled(spec.problem, factor * step),
            [Setting(rule, s) for s in schedules],
        )
        points = [own.points for own in start_run(problem, settings, plan).complete(Monitor())]
        return [np.array([own[k] for k in own if k != "average"], float) for own in points]

    def matter(steps: int) -> tuple[str, ...]:
        doubled = (replace(small, **{f"{name}1": 2 * _SMALL}) for name in read)
        usual, *others = ends(1, steps, small, *doubled)
        return tuple(name for name, end in zip(read, others, strict=True) if (end != usual).any())

    if not (read := tuple(rule.stepsizes)):
        return Habits(read, 1)
    if read[1:] and matter(2) != read:
        read = matter(spec.plan.steps) or read  # one may come into play late
    larger = replace(small, gamma1=2 * _SMALL, eta1=2 * _SMALL)
    weak, strong = (np.linalg.norm(np.subtract(*ends(k, 2, small, larger))) for k in (1, 4))
    degree = round(math.log(strong / weak, 4)) if weak * strong > 0 else 1
    has_players = bool(spec.problem.domain.players[1:])
    try:
        ends(1, 2, replace(small, ratio=2.0 if has_players else 1.0))
    except (InputError, RuntimeError, TypeError, ValueError) as error:
        has_players, why = False, first_line(error)
        log.warning("%s cannot take schedule.ratio, so that is not tuned: %s", rule.name, why)
    has_a_list = isinstance(spec.setting.schedule.ratio, tuple)
    return Habits(read, min(max(degree, 0), 2), has_players and not has_a_list)


def _length(x: Tensor) -> float:
    return float(x.cpu().double().norm())  # some accelerators have no float64


def _rounded(value: float) -> float:
    """So that rounding, which differs between machines, has no say."""
    return float(f"{value:.2g}")
