"""Instrumental variables by min-max moments, with the solver's and the data's intervals.

What does a year of school add to log wages? Ability raises both and is not recorded, so least
squares overstates it. Two instruments move schooling alone. The critic looks for a mix of them that
still predicts the errors, and the saddle point is the two-stage least-squares estimate.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from saddlelab import Game, solve

NAMES, TRUTH = ["constant", "experience", "schooling"], np.array([0.5, 0.3, 0.8])


def survey(rows=2000, seed=0):
    """Invented regressors, wages and instruments. The errors grow with experience."""
    ability, experience, distance, fees, chance, luck = np.random.default_rng(seed).normal(
        size=(6, rows)
    )
    schooling = ability - 0.6 * distance - 0.4 * fees + chance
    x = np.column_stack([np.ones(rows), experience, schooling])
    wage = x @ TRUTH + ability + luck * (1 + experience**2) ** 0.5 / 2
    return x, wage, np.column_stack([np.ones(rows), experience, distance, fees])


def loss(beta, critic, batch):
    x, wage, z = batch
    weight = z @ critic
    return (weight * (wage - x @ beta) - weight**2 / 2).mean()


def make(rows: int = 2000, seed: int = 0):
    players = torch.zeros(3).double(), torch.zeros(4).double()
    return Game(*players, loss=loss, data=survey(rows, seed), batch_size=256)


if __name__ == "__main__":
    result = solve(make(), "auto", tol=0.002, seeds=1)
    print(result)
    beta, _ = result.solution()
    solver = np.array(result.interval(function=lambda beta, critic: beta))
    data = np.array(result.interval(of="data", function=lambda beta, critic: beta))
    naive = np.linalg.lstsq(*survey()[:2])[0]

    figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
    axes.hlines(NAMES, *data, color="#88ccee", linewidth=8, label="95% for the data's sampling")
    axes.hlines(NAMES, *solver, color="#332288", linewidth=16, label="95% for the solver's noise")
    axes.plot(TRUTH, NAMES, "k*", label="truth")
    axes.plot(naive, NAMES, "x", color="#cc6677", label="least squares")
    axes.set(xlabel="coefficient", ylim=(-0.5, 2.5))
    axes.legend(loc="lower right", frameon=False, labelspacing=1)
    figure.savefig("instruments.png", dpi=150)
    assert result.converged and (data[0] < TRUTH).all() and (data[1] > TRUTH).all()
    assert naive[2] > data[1, 2]
