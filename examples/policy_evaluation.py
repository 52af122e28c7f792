"""Policy evaluation from one unbroken walk of a Markov chain, as a min-max problem.

A walker steps round a ring, and is paid on reaching one place. The weights theta should give each
place's discounted value. GTD2 (Sutton et al., 2009) is descent-ascent on the loss below, so it is
the method `gda`. Each seed has a walk of its own.
"""

import math

import torch

from saddlelab import Game, Metric, compare
from saddlelab.schedules import Power

PLACES, ONWARDS, DISCOUNT = 9, 0.7, 0.6
ANGLES = 2 * math.pi * torch.arange(PLACES).double() / PLACES
FEATURES = torch.stack([ANGLES**0, ANGLES.cos(), ANGLES.sin()], 1)
REWARDS = torch.eye(PLACES).double()[0]


def walk(place):
    following = (place + (1 if torch.rand(()) < ONWARDS else -1)) % PLACES
    return (FEATURES[place], FEATURES[following], REWARDS[following]), following


def loss(theta, w, batch):
    here, there, reward = batch
    surprise = reward + DISCOUNT * there @ theta - here @ theta
    return surprise * (here @ w) - (here @ w) ** 2 / 2


def make():
    stay = torch.eye(PLACES).double()
    moves = ONWARDS * stay.roll(1, 1) + (1 - ONWARDS) * stay.roll(-1, 1)
    system = FEATURES.T @ (FEATURES - DISCOUNT * moves @ FEATURES)
    fixed_point = torch.linalg.solve(system, FEATURES.T @ moves @ REWARDS)

    def dist2(theta, w):
        return (theta - fixed_point).square().sum()

    return Game(
        torch.zeros(3).double(),
        torch.zeros(3).double(),
        loss=loss,
        sample=walk,
        state=0,
        metrics={"dist2": Metric(dist2, higher_is_better=False, log=True)},
    )


if __name__ == "__main__":
    schedule = Power(gamma1=0.1, eta1=0.1, r_gamma=0.5, r_eta=0.8, offset=200)
    results = compare(make(), {"GTD2": "gda", "DSEG": "dseg"}, schedule, calls=8000, seeds=4)
    print(results)
    results.save("policy_evaluation.png")
    assert all(result.mean()[-1] < 0.02 * result.mean()[0] for result in results.values())
