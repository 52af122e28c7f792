"""Total-variation denoising, with a matrix that is never formed and a penalty of one's own.

The image x minimises |x − noisy|² / 2 + weight·|D x|₁, where D takes the differences between
neighbours. The last term is the maximum of xᵀDᵀy over y in a box, so this is a bilinear game.
"""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator

from saddlelab import solve
from saddlelab.problems import Bilinear, Box, Constrained

SIDE, WEIGHT = 64, 0.15


def differences(x):
    image = x.reshape(SIDE, SIDE)
    return np.concatenate([np.diff(image, axis=0).ravel(), np.diff(image, axis=1).ravel()])


def adjoint(y):
    down, across = (part.reshape(SIDE - 1 + n, -1) for n, part in enumerate(np.split(y, 2)))
    ends = {"prepend": 0, "append": 0}
    return -(np.diff(down, axis=0, **ends) + np.diff(across, axis=1, **ends)).ravel()


class Fidelity:
    def __init__(self, noisy):
        self.noisy = torch.from_numpy(noisy)

    def value(self, x):
        return (x - self.noisy).square().sum(-1) / 2

    def prox(self, x, step):
        return (x + step * self.noisy) / (1 + step)


def by_scipy(noisy, size):
    """The same image from the dual problem, by L-BFGS-B."""

    def dual(y):
        x = noisy - adjoint(y)
        return x @ x / 2, -differences(x)

    limits = {"ftol": 0, "gtol": 1e-10}
    fit = minimize(dual, np.zeros(size), jac=True, bounds=Bounds(-WEIGHT, WEIGHT), options=limits)
    return noisy - adjoint(fit.x)


if __name__ == "__main__":
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    disc = np.hypot(rows - 0.6, columns - 0.6) < 0.25
    clean = (0.6 * disc + 0.4 * (np.maximum(abs(rows - 0.35), abs(columns - 0.35)) < 0.2)).ravel()
    noisy = clean + 0.15 * np.random.default_rng(0).standard_normal(clean.size)

    D = LinearOperator((2 * SIDE * (SIDE - 1), SIDE**2), differences, adjoint)
    game = Constrained(Bilinear(D.T, sigma=0), Fidelity(noisy), Box(-WEIGHT, WEIGHT))
    result = solve(game, "pdhg", steps=2000, seeds=1)
    denoised = result.points["last"][0, : SIDE**2]
    difference = abs(denoised - by_scipy(noisy, D.shape[0])).max()
    print(result, f"\nIt differs from SciPy's image by at most {difference:.1e}.")

    figure = Figure((7.5, 2.8), layout="constrained")
    images = {"Clean": clean, "Noisy": noisy, "Denoised": denoised}
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image.reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("denoising.png", dpi=120)
    assert difference < 1e-4, "the two solvers should agree"
