"""Lemma 1, by simulating many single steps from one point."""

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.problem import Problem
from saddlelab.engine.oracle import CountingOracle
from saddlelab.engine.recording import Recording
from saddlelab.engine.samples import SampleStream
from saddlelab.optimizers.base import State, Stepsizes
from saddlelab.paper.runs import rebuilt
from saddlelab.theory.theorems import lemma_1

_SAMPLES = 4000


def worst_ratio(result: Recording) -> float:
    """The inequality's left side over its right, at the run's first and last points and far away.

    It uses the stepsizes of the run's last step, on a problem whose solution is 0.
    """
    problem, (optimizer, schedule), plan, _ = rebuilt(result)
    gamma, eta = schedule.gamma(plan.steps), schedule.eta(plan.steps)
    sizes = Stepsizes(torch.tensor(gamma), torch.tensor(eta), plan.steps)
    last = torch.from_numpy(result.points["last"][0])
    stream = SampleStream(problem.operator.sampler, [0], problem.start)

    def draw(_: str) -> Tensor:
        return torch.cat([stream.draw() for _ in range(_SAMPLES)], 1)

    ratios = []
    for x in (problem.start, 100 * problem.start, last, last / 100):
        state = State(x.expand(1, _SAMPLES, -1))
        after = optimizer.step(state, CountingOracle(problem, draw), sizes)
        left = float(after.x.square().sum(-1).mean())
        ratios.append(left / _right_side(problem, x, after.leading, gamma, eta))
    return float(np.max(ratios))


def _right_side(problem: Problem, x: Tensor, leading: Tensor, gamma: float, eta: float) -> float:
    facts = problem.facts
    descent, constant = lemma_1(facts, gamma, eta)
    stability = (problem.operator.field(leading) * leading).sum(-1).mean()
    return float(
        (1 + constant * facts.kappa**2) * x.square().sum()
        - 2 * eta * stability
        - descent * problem.operator.field(x).square().sum()
        + constant * (facts.variance or 0)
    )
