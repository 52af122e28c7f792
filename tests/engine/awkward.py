"""Games and rules made of the awkward pieces that users write, and a plain torch loop for them."""

import random
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

from saddlelab import Game, Optimizer, State, solve
from saddlelab.schedules import Constant

STEPS = 14
F64 = torch.float64


def pick(coins, pieces, most):
    return tuple(coins.sample(sorted(pieces), coins.choice([0, 0, 1, 1, most])))


# Each takes the two players, the batch and a scratch object, and gives a term of the loss.
TERMS = {
    "requires_grad filter": lambda g, c, batch, _: sum(
        w.square().sum() for w in g.parameters() if w.requires_grad
    ),
    "norm over all axes": lambda g, c, batch, _: g(batch["x"]).norm(),
    "centred batch": lambda g, c, batch, _: c(batch["x"] - batch["x"].mean()).square().mean(),
    "batch edited in place": lambda g, c, batch, _: c(batch["spare"].mul_(0.5)).sum(),
    "output edited in place": lambda g, c, batch, _: g(batch["x"]).relu_().sum(),
    "noise": lambda g, c, batch, _: (g.weight * torch.randn(2, 2, dtype=F64)).sum(),
    "dropout": lambda g, c, batch, _: nn.functional.dropout(g(batch["x"])).sum(),
    "detached": lambda g, c, batch, _: (g.weight.detach() * g.weight).sum(),
    "item": lambda g, c, batch, _: c.weight.sum().item() * g.weight.sum(),
    "rare branch": lambda g, c, batch, _: g.weight.sum() * (3 if batch["x"][0, 0] > 1.5 else 0),
    "grad mode": lambda g, c, batch, _: g.weight.sum() * torch.is_grad_enabled() * g.training,
    "penalty": lambda g, c, batch, _: (
        torch.autograd.grad(c(g(batch["x"])).tanh().sum(), g.weight, create_graph=True)[0]
        .square()
        .sum()
    ),
    "late counter": lambda g, c, batch, kept: g.weight.sum() * counted(kept),
}


def counted(kept):
    kept.calls += 1
    return kept.calls > 10


# Each changes the two players before the game is made.
EDITS = {
    "gradient hook": lambda g, c: g.weight.register_hook(lambda grad: grad.clamp(-0.2, 0.2)),
    "rare gradient hook": lambda g, c: c.weight.register_hook(lambda grad: grad.clamp(-0.9, 0.9)),
    "forward hook": lambda g, c: c.register_forward_hook(lambda module, given, out: 2 * out),
    "frozen bias": lambda g, c: g.bias.requires_grad_(False),
}
SCALES = {
    "none": lambda kept: 1.0,
    "tensor": lambda kept: torch.rand((), dtype=F64),
    "rare float": lambda kept: -1.0 if torch.rand(()) < 0.08 else 1.0,
    "rare tensor": lambda kept: torch.tensor(-1.0 if torch.rand(()) < 0.08 else 1.0, dtype=F64),
    "sticky": lambda kept: sticky(kept),
}


def sticky(kept):
    kept.level += float(torch.rand(()) < 0.08)
    return torch.tensor(kept.level, dtype=F64)


METRICS = {
    "plain": lambda g, c: g.weight.square().sum(),
    "filter": lambda g, c: sum(w.abs().sum() for w in g.parameters() if w.requires_grad),
    "item": lambda g, c: c.weight.norm().item(),
    "branch": lambda g, c: g.weight.sum() if c.weight[0, 0] > 0.1 else g.weight.max(),
}


def parts_of_game(coins):
    """A function that makes new players, with their loss, `sample` and metric."""
    terms, edits = [TERMS[k] for k in pick(coins, TERMS, 2)], pick(coins, EDITS, 1)
    scale = SCALES[coins.choice([*SCALES, "none", "none", "tensor", "tensor"])]
    metric, seed = METRICS[coins.choice(sorted(METRICS))], coins.randrange(1000)

    def make():
        torch.manual_seed(seed)
        players = nn.Linear(2, 2, dtype=F64), nn.Linear(2, 1, bias=False, dtype=F64)
        of_loss, of_sample = SimpleNamespace(calls=0), SimpleNamespace(level=1.0)
        for name in edits:
            EDITS[name](*players)

        def sample():
            x = torch.randn(3, 2, dtype=F64)
            return {"x": x, "spare": x.flip(0), "scale": scale(of_sample)}

        def loss(g, c, batch):
            extra = sum(term(g, c, batch, of_loss) for term in terms)
            return batch["scale"] * c(g(batch["x"])).mean() + 0.3 * extra

        return players, loss, sample, metric

    make.sticky = scale is SCALES["sticky"]
    return make


def halved(rule, field, *_):
    factor = rule.a
    factor *= 0.5
    return factor * field


def zeroed(rule, field, *_):
    field[..., 0] = 0
    return field


# Each takes the rule, the field, the step's number and the oracle, and gives another field.
CHANGES = {
    "norm over all axes": lambda rule, f, t, oracle: f / (1 + f.norm()),
    "norm of each": lambda rule, f, t, oracle: f / (1 + f.norm(dim=-1, keepdim=True)),
    "rare clip": lambda rule, f, t, oracle: f * (1.5 / f.abs().max()).clamp(max=1),
    "rare branch": lambda rule, f, t, oracle: 0.1 * f if f.abs().max() > 1.5 else f,
    "mean": lambda rule, f, t, oracle: f - 0.5 * f.mean(),
    "mean of the seeds": lambda rule, f, t, oracle: f.mean(1, keepdim=True) + 0 * f,
    "first row": lambda rule, f, t, oracle: f + 0.1 * f[0, 0, 0],
    "count": lambda rule, f, t, oracle: 8 * f / f.numel(),
    "setting": lambda rule, f, t, oracle: rule.a * f,
    "setting edited in place": halved,
    "branch on a setting": lambda rule, f, t, oracle: f if rule.a < 1 else -f,
    "field edited in place": zeroed,
    "one step": lambda rule, f, t, oracle: 3 * f if t == 12 else f,
    "every fourth step": lambda rule, f, t, oracle: f * (1 + (t % 4 == 0)),
    "decay": lambda rule, f, t, oracle: f / t**0.5,
    "coin": lambda rule, f, t, oracle: -f if oracle.uniform().flatten()[0] < 0.1 else f,
    "coin of each": lambda rule, f, t, oracle: torch.where(oracle.uniform() < 0.1, -f, f),
}


def rule_of(coins):
    changes = [CHANGES[name] for name in pick(coins, CHANGES, 2)]
    explores = coins.choice(["never", "never", "always", "always", "always", "seldom"])
    memory = coins.choice(["none", "momentum"] * 4 + ["in place", "count"])

    @dataclass(frozen=True)
    class Rule(Optimizer):
        a: float = 0.8

        def init(self, x, oracle):
            return State(x, kept=0 if memory == "count" else torch.zeros_like(x))

        def step(self, state, oracle, sizes):
            field, kept = oracle(state.x), state.kept
            if explores == "always" or (explores == "seldom" and sizes.t % 7 == 0):
                field = oracle(state.x - sizes.gamma * field)
            for change in changes:
                field = change(self, field, sizes.t, oracle)
            if memory == "momentum":
                field = kept = 0.5 * kept + field
            elif memory == "in place":
                field = kept.mul_(0.5).add_(field)
            elif memory == "count":
                field, kept = field * (2 if kept == 10 else 1), kept + 1
            return State(state.x - sizes.eta * field, kept=kept)

    return Rule


@cache
def numbers_of(seed):
    """The seeds under which a run draws its batches, and its coins, as a run itself shows them."""

    class Showing(Optimizer):
        def step(self, state, oracle, sizes):
            return State(torch.cat([oracle(state.x)[..., :1], oracle.uniform()], -1))

    def sample():
        return torch.tensor([torch.initial_seed() / 2**32], dtype=F64)

    game = Game(torch.zeros(1), torch.zeros(1), field=lambda x, y, b: (b, y), sample=sample)
    keys = {"steps": 2 * STEPS, "seeds": 1, "record_every": 1, "path": True, "compile": False}
    path = solve(game, Showing(), Constant(1, 1), seed=seed, dtype="float64", **keys).paths["last"]
    return (path[0, 1:, 0] * 2**32).astype(np.int64).tolist(), path[0, 1:, 1].tolist()


class PlainOracle:
    def __init__(self, field, seed):
        self._field, (self._seeds, self._coins) = field, map(iter, numbers_of(seed))
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        torch.default_generator.manual_seed(next(self._seeds))
        return self._field(x[0, 0])[None, None]

    def uniform(self):
        return torch.full((1, 1, 1), next(self._coins), dtype=F64)


def plain_loop(rule, stepsize, field, start, seed):
    oracle, size = PlainOracle(field, seed), torch.full((1, 1, 1), stepsize, dtype=F64)
    state = rule.init(start.clone()[None, None], oracle)
    for t in range(1, STEPS + 1):
        state = rule.step(state, oracle, SimpleNamespace(gamma=2 * size, eta=size, t=t))
    return state.x[0, 0], oracle.calls


def plain_game(make, rule, stepsize, seed):
    """The last point, the calls and the last metric."""
    (g, c), loss, sample, metric = make()
    weights = [w for player in (g, c) for w in player.parameters() if w.requires_grad]

    def field(x):
        nn.utils.vector_to_parameters(x.clone(), weights)
        g.zero_grad()
        c.zero_grad()
        loss(g, c, sample()).backward()
        return torch.cat([(-w.grad if w is c.weight else w.grad).flatten() for w in weights])

    start = nn.utils.parameters_to_vector(weights).detach()
    x, calls = plain_loop(rule, stepsize, field, start, seed)
    nn.utils.vector_to_parameters(x.clone(), weights)
    with torch.no_grad():
        return x, calls, float(metric(g, c))


def case(number):
    """The rules and stepsizes of a grid, its seeds, and a game's parts or a matrix."""
    coins = random.Random(number)
    rule, seeds = rule_of(coins), coins.choice([1, 2, 2, 3])
    grid = [(rule(0.8), 0.05), (rule(1.3), 0.1)][: coins.choice([1, 1, 2])]
    if number % 3:
        return grid, seeds, parts_of_game(coins)
    return grid, seeds, torch.tensor([[coins.gauss(0, 1) for _ in "ab"] for _ in "ab"], dtype=F64)
