"""Seeded games whose answers are known, written as a user would write them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import ortho_group

from saddlelab import Game

TABLES = ("degenerate", "repeated rows", "low rank", "integer", "sparse", "far from zero", "uneven")
NOISY = [(field, noise) for noise in ("additive", "minibatch") for field in ("affine", "curved")]
HOPELESS = ("no solution", "many solutions", "too weak a direction")
BATCH = 32


def payoff_table(kind, seed):
    random = np.random.default_rng(seed)
    rows, columns = shape = np.exp(random.uniform(np.log(2), np.log(400), 2)).astype(int)
    table = random.standard_normal(shape)
    if kind == "degenerate":  # wins, draws and losses, with many ties
        table = random.integers(-1, 2, (rows, rows)).astype(float)
        return np.sign(table - table.T)
    if kind == "repeated rows":
        return table[random.integers(rows, size=2 * rows)][
            :, random.integers(columns, size=columns)
        ]
    if kind == "low rank":
        rank = random.integers(1, 6)
        return random.standard_normal((rows, rank)) @ random.standard_normal((rank, columns))
    if kind == "integer":
        return random.integers(0, random.choice([2, 5, 100]), shape).astype(float)
    if kind == "sparse":
        return table * (random.random(shape) < random.uniform(0.02, 0.3))
    if kind == "far from zero":
        return table + random.choice([-1, 1]) * 10 ** random.uniform(2, 9)
    return table * 10 ** random.uniform(-2, 2, (rows, 1))


class Known(NamedTuple):
    game: Game
    solution: np.ndarray
    tol: float
    ideal: float  # the calls after which the best estimate's widest interval is as narrow as tol


def _matrix(random, side, condition):
    turn = [ortho_group.rvs(side, random_state=random) if side > 1 else np.eye(1) for _ in range(2)]
    return torch.tensor(turn[0] * np.geomspace(1, 1 / condition, side) @ turn[1])


def _zeros(side):
    return torch.zeros(side, dtype=torch.float64), torch.zeros(side, dtype=torch.float64)


def _widest(jacobian, noise):
    """1.96 standard errors of the least certain coordinate, after one call."""
    inverse = torch.linalg.inv(jacobian)
    return 1.96 * float((inverse @ noise @ inverse.T).diagonal().max()) ** 0.5


def noisy_game(field, noise, seed, most=200):
    random = np.random.default_rng(seed)
    side = round(np.exp(random.uniform(0, np.log(most))))
    condition, ideal = 10 ** random.uniform(0, 3), 10 ** random.uniform(4, 5)
    make = _additive if noise == "additive" else _instruments
    return make(random, side, condition, field == "curved", ideal)


def _additive(random, side, condition, curved, ideal):
    """A bilinear coupling, with own terms that are quadratic, or else quartic or a softplus."""
    coupling, own = _matrix(random, side, condition), random.choice([0, 1]) / condition
    solution = torch.tensor(random.standard_normal(2 * side))
    bend = random.choice(["quartic", "softplus"]) if curved else None

    def convex(z):
        if bend == "quartic":
            return (own * z**2 / 2 + z**4 / 20).sum()
        return (4 * torch.nn.functional.softplus(z) - 2 * z if bend else own * z**2 / 2).sum()

    def loss(theta, phi, _):
        a, b = theta - solution[:side], phi - solution[side:]
        return convex(a) + a @ coupling @ b - convex(b)

    eye = torch.eye(side, dtype=torch.float64) * (1 if bend == "softplus" else own)
    jacobian = torch.cat([torch.cat([eye, coupling], 1), torch.cat([-coupling.T, eye], 1)])
    tol = 10 ** random.uniform(-3, -1.5)
    sigma = tol * ideal**0.5 / _widest(jacobian, torch.eye(2 * side, dtype=torch.float64))
    return Known(Game(*_zeros(side), loss=loss, sigma=sigma), solution.numpy(), tol, ideal)


def _instruments(random, side, condition, curved, ideal):
    """Instrumental variables on correlated regressors, with a linear or a logistic response."""
    rows = 2000 + 20 * side
    z, confounder, other = (
        torch.tensor(random.standard_normal((rows, n))) for n in (side, 1, side)
    )
    mixing = _matrix(random, side, condition)
    x = (z + (confounder / side**0.5 + other) / 2) @ mixing
    link = (lambda u: 4 * torch.sigmoid(u)) if curved else (lambda u: u)
    theta = torch.tensor(random.standard_normal(side)) / side**0.5
    y = link(x @ theta) + confounder[:, 0] / condition

    def loss(theta, phi, batch):
        x, y, z = batch
        return (z @ phi * (y - link(x @ theta)) - (z @ phi) ** 2 / 2).mean()

    def field(point, *batch):
        parts = torch.func.grad(loss, (0, 1))(point[:side], point[side:], batch)
        return torch.cat([parts[0], -parts[1]])

    point = torch.cat([theta, 0 * theta])
    for _ in range(8):
        jacobian = torch.func.jacrev(field)(point, x, y, z)
        point = point - torch.linalg.solve(jacobian, field(point, x, y, z))
    each = torch.vmap(field, (None, 0, 0, 0))(point, x[:, None], y[:, None], z[:, None])
    tol = _widest(jacobian, each.T @ each / rows / BATCH) / ideal**0.5
    game = Game(*_zeros(side), loss=loss, data=(x, y, z), batch_size=BATCH)
    return Known(game, point.numpy(), tol, ideal)


def hopeless_game(kind, seed):
    """With a tolerance that a regular game like it would reach in a few thousand calls."""
    random = np.random.default_rng(seed)
    side, way = int(random.integers(1, 12)), seed // len(HOPELESS) % 4
    coupling, tol = _matrix(random, side, 3), 10 ** random.uniform(-1.7, 0)
    shift = torch.tensor(random.standard_normal(side))
    weakest = torch.linalg.svd(coupling)
    u, least, v = weakest.U[:, -1], weakest.S[-1], weakest.Vh[-1]
    left = 10 ** random.uniform(-6, -3) * (kind == "too weak a direction")
    flat = coupling - (1 - left) * least * torch.outer(u, v)
    pull = (kind == "no solution") * 10 ** random.uniform(-3, 0) * u

    def singular(theta, phi, batch):
        return (theta - shift) @ (flat + batch) @ (phi - shift) + pull @ theta + batch[0] @ theta

    def runs_off(theta, phi, _):  # its infimum is not attained
        return (-theta[0]).exp() + (theta[1:] - shift[1:]).square().sum() - phi @ phi

    def product(theta, phi, target):  # only theta·phi is determined
        return (theta @ phi - target) ** 2

    def bowl(theta, phi, _):  # its curvature vanishes at the solution
        return (theta - shift).pow(4).sum() - phi @ phi

    start = _zeros(side)
    if way == 2:
        if kind == "many solutions":
            players, sample = [1 + own for own in start], lambda: 2 + torch.randn(())
            return Game(players=players, loss=[product] * 2, sample=sample), tol
        return Game(*start, loss=runs_off if kind == "no solution" else bowl, sigma=1.0), tol / 4
    spread = 0.3 * (way == 1)
    return Game(
        *start, loss=singular, sigma=0.3, sample=lambda: spread * torch.randn(side, side).double()
    ), tol
