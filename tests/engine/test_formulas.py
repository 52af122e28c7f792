"""A small game of the user's runs in C, with the numbers that torch gives."""

import random

import numpy as np
import pytest
import torch
from problems.small import GENTLE
from torch import nn
from torch.nn import functional

from saddlelab import Game, solve
from saddlelab.core.derived import Scaled
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG
from saddlelab.problems import Box, Constrained
from saddlelab.schedules import Power

X, Y = torch.tensor([[0.7, -0.4], [0.3, 0.9]], dtype=torch.float64)
MATRIX = torch.tensor([[1.0, 0.3], [-0.2, 1.4]], dtype=torch.float64)


def saddle(x, y, batch):
    return x @ MATRIX.to(x) @ y + (0 if batch is None else batch.mean() * x.sum())


def game_of(loss=saddle, **keys):
    return Game(X, Y, loss=loss, **keys)


def assert_compiles_alike(game, routes, method="dseg", **keys):
    keys = {"steps": 80, "seeds": 3, "record_every": 40} | keys
    ours, theirs = (solve(game, method, GENTLE, compile=c, **keys) for c in (True, False))
    assert routes[0] == "c"
    tolerance = 1e-4 if keys.get("dtype") == "float32" else 1e-10
    for output, point in theirs.points.items():
        np.testing.assert_allclose(ours.points[output], point, tolerance, tolerance)
    assert ours.calls.tolist() == theirs.calls.tolist()


GAMES = {
    "sigma": lambda: game_of(sigma=0.3),
    "sample": lambda: game_of(sample=lambda: 0.1 * torch.randn(3)),
    "numpy": lambda: game_of(sample=lambda: np.random.randn(3) + random.random()),
    "other law": lambda: game_of(sample=lambda: torch.empty(2).exponential_()),
    "rows": lambda: game_of(data=torch.arange(9.0), batch_size=4),
    "all rows": lambda: game_of(data=torch.arange(9.0), sigma=0.1),
    "in the loss": lambda: game_of(lambda x, y, _: saddle(x, y, 0.1 * torch.randn(2)).double()),
    "dropout": lambda: game_of(lambda x, y, _: functional.dropout(x) @ y),
    "losses": lambda: game_of((saddle, lambda x, y, _: (y - x).norm())),
    "field": lambda: Game(X, Y, field=lambda x, y, _: (y.flip(0), -x.flip(0))),
    "module": lambda: Game(X, nn.Linear(2, 1).double(), loss=lambda x, m, _: m(x[None]).sin()),
    "derived": lambda: Scaled(Constrained(game_of(sigma=0.3), Box(0, 1)), 0.5),
}


@pytest.mark.parametrize("name", GAMES)
def test_each_way_to_write_a_game(name, routes):
    assert_compiles_alike(GAMES[name](), routes)


@pytest.mark.parametrize("method", ["og", "alt_adam", "consensus", "eg_same_sample"])
def test_each_kind_of_call(method, routes):
    assert_compiles_alike(GAMES["sample"](), routes, method, dtype="float32")


TERMS = [
    *(
        torch.sin,
        torch.cos,
        torch.tanh,
        torch.sigmoid,
        torch.atan,
        torch.erf,
        torch.abs,
        torch.relu,
    ),
    *(functional.softplus, functional.leaky_relu, functional.elu, lambda v: v.clamp(-0.2, 0.5)),
    *(lambda v: v**3, lambda v: (v * v + 1) ** -0.7, lambda v: (1 + v * v).log(), torch.exp),
    *(lambda v: v.softmax(0), lambda v: v.log_softmax(0), lambda v: v / (1 + v.norm())),
    *(lambda v: torch.where((v > 0) & (v < 0.5), v, 2 - v), lambda v: v - v.mean(), torch.sign),
    *(lambda v: torch.stack([v[1], -v[0]]), lambda v: MATRIX @ v, lambda v: v.maximum(Y)),
    *(
        lambda v: torch.outer(v, v).sum(1),
        lambda v: v + v.logsumexp(0),
        lambda v: v.add(v, alpha=2),
    ),
]


@pytest.mark.parametrize("seed", range(7))
def test_random_formulas(seed, routes):
    first, second, third, fourth = random.Random(0).sample(TERMS, len(TERMS))[seed::7]

    def loss(x, y, batch):
        return first(x) @ second(y) + 0.3 * (third(x + y) * fourth(x - y)).sum()

    assert_compiles_alike(game_of(loss, sigma=0.1), routes)


DRAWS = [
    lambda: [torch.randn(3), torch.randn(()), torch.randn(2, dtype=torch.float64)],
    lambda: [torch.randn(1), torch.rand(3), torch.randn(1), torch.rand(2, dtype=torch.float64)],
    lambda: [torch.randn(5, 7), torch.randn(16, dtype=torch.float64), torch.randn_like(X)],
    lambda: [torch.randint(7, (9,)), torch.randint(-3, 1000, (2,)), torch.rand_like(X)],
    lambda: [
        torch.empty(3).uniform_(-1, 3),
        torch.normal(2.0, 3.0, (2,)),
        torch.empty(2).normal_(1),
    ],
]


@pytest.mark.parametrize("draw", DRAWS)
def test_batches_that_are_drawn_ahead_are_torchs(draw, routes):
    def sample():
        return torch.cat([values.flatten().double() for values in draw()]).sin()

    assert_compiles_alike(game_of(sample=sample), routes)


@pytest.mark.parametrize("place", ["loss", "sample"])
def test_a_tensor_that_a_metric_changes_is_followed(place, routes, caplog, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")

    def end(compile):
        level, records = torch.ones(1, dtype=torch.float64), []

        def metric(x, y):
            records.append(level.fill_(1 + (len(records) > 10)))
            return x[0]

        in_loss = {"loss": lambda x, y, batch: level * saddle(x, y, batch), "sigma": 0.1}
        keys = in_loss if place == "loss" else {"sample": lambda: level * torch.randn(1)}
        game = game_of(**keys, metrics={"x": metric})
        return solve(game, "dseg", GENTLE, steps=30, seeds=1, compile=compile).points["last"]

    np.testing.assert_allclose(end(True), end(False), rtol=1e-10)
    assert routes == ["reference"] * 2
    assert ("`level`, which changes" if place == "loss" else "no C++ compiler") in caplog.text


def test_pruning_and_resuming_change_no_bit(routes):
    settings = [Setting(DSEG(), Power(0.3, 0.2)), Setting(DSEG(), GENTLE)]
    game = game_of(sample=lambda: torch.randn(3), metrics={"x": lambda x, y: x @ x})
    batch, snapshots = (game, settings, Plan(100, 2, compile=True, record_every=10)), []

    class PruneAndSave(Monitor):
        prune_steps, verdicts = (20,), iter([True, False])

        def hopeless(self, partial):
            return next(self.verdicts)

        def proceed(self, run):
            snapshots.append(run.snapshot())
            return True

    whole = start_run(*batch).complete(PruneAndSave())[1]
    resumed = start_run(*batch)
    resumed.restore(next(s for s in snapshots if s["process"]["step"] == 50))
    np.testing.assert_array_equal(resumed.complete(Monitor())[1].curve(), whole.curve())
    assert routes[0] == "c"
