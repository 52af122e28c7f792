"""Twelve networks to train under bounds."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot


class Bound(NamedTuple):
    """`value` must be at most `limit`, or equal to it. Violations count as shares of `limit`."""

    value: Tensor
    limit: float | Tensor
    equal: bool = False
    surrogate: Tensor | None = None
    each_row: bool = False


class Task(NamedTuple):
    data: Callable  # gives columns, of which the last fifth of the rows is held out
    model: Callable
    terms: Callable  # takes the model and columns; gives the loss, and bounds by name
    optimizer: str
    lr: float
    decay: bool
    batch: int
    steps: int = 1500


def network(*widths, bend=nn.ReLU):
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), bend())]
    return nn.Sequential(*layers[:-1])


def squares(model):
    return sum(weight.square().sum() for weight in model.parameters())


def means_by(groups, count, values):
    member = one_hot(groups, count).float()
    return values @ member / member.sum(0)


def drawn(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@cache
def digits():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    order = drawn(len(y), seed=0).argsort()
    return x[order].float() / 16, y[order]


@cache
def people(groups):
    x, group = drawn(5120, 10, seed=1), torch.arange(5120) % 7 % groups
    x[:, :3] += 0.6 * group[:, None] / (groups - 1)
    score = x[:, :5].sum(1) + x[:, 5] * x[:, 6] - 1 + 1.5 * drawn(5120, seed=2)
    return torch.cat([x, one_hot(group).float()], 1), (score > 0).float(), group


@cache
def surface():
    x = drawn(1250, 4, seed=3)
    return x, (2 * x[:, 0]).sin() + 0.5 * x[:, 0] + x[:, 1] * x[:, 2] / 2 + 0.3 * drawn(
        1250, seed=4
    )


@cache
def separable():
    x = drawn(20_000, 10, seed=5)
    score = x[:, 0] + x[:, 1].abs() - 0.8
    kept = (score.abs() > 0.3).nonzero()[:12_500, 0]
    return x[kept], score[kept].sign()


@cache
def readings():
    t = drawn(80, 1, seed=6).erf() / 2 + 0.5
    return t, (4 * t[:, 0]).cos() + 0.3 * drawn(80, seed=7)


def parity(model, x, y, group):
    score = model(x)[:, 0]
    hard, soft = (
        means_by(group, 2, rate).diff() for rate in ((score > 0).float(), score.sigmoid())
    )
    gap = Bound(torch.cat([hard, -hard]), 0.05, surrogate=torch.cat([soft, -soft]))
    return binary_cross_entropy_with_logits(score, y), {"gap": gap}


def class_losses(model, x, y):
    losses = cross_entropy(model(x), y, reduction="none")
    return losses.mean() + 0.003 * squares(model), {"loss": Bound(means_by(y, 10, losses), 0.2)}


class Gated(nn.Module):
    """Each hidden unit is dropped with a learnt chance, by Louizos et al.'s hard concrete gate."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(64, 64), nn.Linear(64, 10)
        self.odds = nn.Parameter(torch.full((64,), 1.0))

    def forward(self, x):
        noise = torch.rand(len(x), 64).logit(1e-6)
        gates = (1.2 * (1.5 * (self.odds + noise)).sigmoid() - 0.1).clamp(0, 1)
        return self.last(self.first(x).relu() * gates)


def sparsity(model, x, y):
    loss = cross_entropy(model(x), y) + 0.001 * (squares(model.first) + squares(model.last))
    return loss, {"density": Bound((model.odds + math.log(11) / 1.5).sigmoid().mean(), 0.1)}


def margins(model, x, y):
    shortfall = 2 - y * model(x)[:, 0]  # at most 1 for a margin of at least 1
    return squares(model) / 100, {"margin": Bound(shortfall, 1.0, each_row=True)}


def anchors(model, x, y):
    values = Bound(model(drawn(8, 4, seed=8))[:, 0], torch.tensor([1.0, -1.0] * 4), equal=True)
    return (model(x)[:, 0] - y).square().mean(), {"anchor": values}


def slack(model, x, y):
    return cross_entropy(model(x), y) + 0.001 * squares(model), {"norm": Bound(squares(model), 400)}


def odds(model, x, y, group):
    score = model(x)[:, 0]

    def gaps(rate):
        cells = means_by(2 * group + y.long(), 6, rate).view(3, 2)
        above = cells - means_by(y.long(), 2, rate)
        return torch.stack([above, -above])

    gap = Bound(gaps((score > 0).float()), 0.03, surrogate=gaps(score.sigmoid()))
    return binary_cross_entropy_with_logits(score, y), {"gap": gap}


def layer_norms(model, x, y):
    norms = torch.stack([layer.weight.norm() for layer in model[::2]])
    return cross_entropy(model(x), y), {"norm": Bound(norms, torch.tensor([5.0, 3.0, 4.0]))}


def oscillator(model, t, y):
    """Noisy readings of u, where u'' + 16u = 0 and u(0) = 1."""
    grid = torch.linspace(0, 1, 32)[:, None].requires_grad_()
    u = model(4 * grid - 2)
    (slope,) = torch.autograd.grad(u.sum(), grid, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), grid, create_graph=True)
    law, start = Bound((bend + 16 * u).square().mean(), 0.5), Bound(u[0], 1.0, equal=True)
    return (model(4 * t - 2)[:, 0] - y).square().mean(), {"law": law, "start": start}


def slopes(model, x, y):
    points, step = drawn(200, 4, seed=9), torch.tensor([0.2, 0, 0, 0])
    rise = (model(points + step) - model(points))[:, 0] / 0.2
    return (model(x)[:, 0] - y).square().mean(), {"slope": Bound(rise, 1.0)}


def worst_errors(model, x, y):
    errors = model(x)[:, 0] - y
    loss = errors.square().mean() + 0.001 * squares(model)
    return loss, {"error": Bound(errors.abs(), 0.8, each_row=True)}


def missed_cases(model, x, y, _):
    """Neyman and Pearson's problem: few false alarms, under a bound on the positives' loss."""
    losses = binary_cross_entropy_with_logits(model(x)[:, 0], y, reduction="none")
    negatives, positives = means_by(y.long(), 2, losses)
    return negatives, {"positives": Bound(positives, 0.2)}


def smooth(*widths):
    return partial(network, *widths, bend=nn.Tanh)


def rectified(*widths):
    return partial(network, *widths)


two, three = partial(people, 2), partial(people, 3)
DEVELOPMENT = {
    "parity": Task(two, rectified(12, 16, 1), parity, "Adam", 0.01, True, 512),
    "class losses": Task(digits, rectified(64, 32, 10), class_losses, "SGD", 0.01, False, 256),
    "sparsity": Task(digits, Gated, sparsity, "Adam", 0.02, False, 128),
    "margins": Task(separable, rectified(10, 16, 1), margins, "Adam", 0.01, True, 500, 2000),
    "anchors": Task(surface, smooth(4, 32, 1), anchors, "SGD", 0.02, True, 100),
    "slack": Task(digits, rectified(64, 32, 10), slack, "SGD", 0.03, False, 128),
}
UNSEEN = {
    "equalized odds": Task(three, rectified(13, 16, 1), odds, "SGD", 0.05, True, 512),
    "layer norms": Task(digits, rectified(64, 32, 32, 10), layer_norms, "Adam", 0.003, False, 128),
    "oscillator": Task(readings, smooth(1, 16, 16, 1), oscillator, "Adam", 0.005, True, 64),
    "slopes": Task(surface, smooth(4, 32, 1), slopes, "Adam", 0.005, False, 250),
    "worst errors": Task(surface, smooth(4, 32, 1), worst_errors, "SGD", 0.03, True, 100, 2000),
    "missed cases": Task(two, rectified(12, 16, 1), missed_cases, "SGD", 0.01, False, 512),
}
TASKS = DEVELOPMENT | UNSEEN


class Score(NamedTuple):
    loss: float
    violation: float  # the worst, as a share of its limit
    held_out: float  # the same, on rows that training did not see


def train(task, method, seed=0, size=1.0):
    """`method(parameters, optimizer, rows)` makes a step, which takes `(terms, index)`."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    columns, model = task.data(), task.model()
    rows, steps = len(columns[0]) * 4 // 5, max(3, round(task.steps * size))
    momentum = {"momentum": 0.9} if task.optimizer == "SGD" else {}
    optimizer = getattr(torch.optim, task.optimizer)(model.parameters(), task.lr, **momentum)
    step, batches = method(list(model.parameters()), optimizer, rows), []
    for number in range(steps):
        if task.decay:
            optimizer.param_groups[0]["lr"] = task.lr * math.cos(math.pi / 2 * number / steps) ** 2
        batches = batches or list(torch.randperm(rows).tensor_split(max(1, rows // task.batch)))
        index = batches.pop()
        step(task.terms(model, *(column[index] for column in columns)), index)
    torch.manual_seed(0)  # for the gates
    loss, bounds = task.terms(model, *(column[:rows] for column in columns))
    _, others = task.terms(model, *(column[rows:] for column in columns))
    return Score(loss.item(), worst_violation(bounds), worst_violation(others))


def worst_violation(bounds):
    shares = [(bound.value / bound.limit - 1, bound.equal) for bound in bounds.values()]
    return torch.stack([(own.abs() if equal else own).max() for own, equal in shares]).max().item()
