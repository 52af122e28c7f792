"""What users' models and data do besides a plain forward pass."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from saddlelab import Game, InputError, solve
from saddlelab.optimizers import ExtraAdam
from saddlelab.problems import Constrained, Simplex
from saddlelab.schedules import Constant, Power

SIZES = Constant(0.05, 0.05)
ONE = torch.ones(1)


def run(game, method="gda", **keys):
    return solve(game, method, SIZES, **{"steps": 8, "seeds": 2} | keys)


def saddle(a, b):
    return (a * b).sum() + a.square().sum() / 2 - b.square().sum() / 2


class Holder(nn.Module):
    def __init__(self, buffer, compute):
        super().__init__()
        self.weight, self.compute = nn.Parameter(torch.ones(3, 1)), compute
        self.register_buffer("table", buffer)

    def forward(self):
        return self.compute(self)


def game_of(model, **keys):
    return Game(model, ONE, loss=lambda model, b, _: saddle(model(), b), **keys)


@pytest.mark.parametrize("method", ["seg_rr", "svre"])
def test_a_term_fixes_its_rows_and_not_its_latent_noise(method):
    game = Game(
        torch.zeros(1),
        torch.zeros(1),
        loss=lambda a, b, batch: (a - batch.mean()).square().sum() / 2 - b.square().sum(),
        data=torch.zeros(2, 1),
        sample=lambda rows: rows + torch.randn_like(rows),
    )
    ends = solve(game, method, Power(0.3, 0.3, 1, 1, 4), steps=60, seeds=8).points["last"][:, 0]
    assert len(set(ends)) == 8
    assert abs(ends.mean()) < 0.1


@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.parametrize("method", ["gda", "consensus"])
def test_a_checkpointed_module_is_recomputed_with_its_present_weights(method, seeds):
    critic, rows = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1)), torch.randn(8, 1)
    saving = Game(ONE, critic, loss=lambda a, c, _: checkpoint(c, rows * a, use_reentrant=False)[0])
    plain = Game(ONE, critic, loss=lambda a, critic, _: critic(rows * a)[0])
    ours, expected = (run(game, method, seeds=seeds).points["last"] for game in (saving, plain))
    np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("draw", [random.random, np.random.rand], ids=["random", "numpy"])
@pytest.mark.parametrize("place", ["loss", "sample"])
def test_every_global_generator_follows_the_seed(draw, place):
    game = Game(
        ONE,
        ONE.clone(),
        loss=lambda a, b, batch: saddle(a, b) + a.sum() * (draw() if batch is None else batch),
        sample=(lambda: torch.tensor(draw())) if place == "sample" else None,
        metrics={"drawn": lambda a, b: draw()},
    )
    both, second = run(game), run(game, seeds=1, seed=1)
    np.testing.assert_allclose(both.points["last"][1], second.points["last"][0], rtol=1e-5)
    assert not np.allclose(*both.points["last"])
    assert np.ptp(both.curve()) == 0


def test_a_seeds_own_model_has_its_own_frozen_weights_and_plain_tensors():
    class Anchored(nn.Module):
        def __init__(self):
            super().__init__()
            self.anchor, self.frozen = torch.randn(1), nn.Parameter(torch.randn(1), False)
            self.weight = nn.Parameter(self.anchor + self.frozen)

        def forward(self):
            return self.weight - (self.anchor + self.frozen)

    game = game_of(Anchored, metrics={"offset": lambda model, b: model()})
    result = run(game, seeds=3)
    assert not result.curve()[:, 0].any()
    game.load(result, seed=2)
    assert game.min_player().item() == pytest.approx(result.curve()[2, -1])


def test_each_seed_has_its_own_counter_that_is_not_a_buffer(caplog):
    def count(model):
        model.passes += 1
        return model.weight / model.passes

    model = Holder(ONE, count)
    model.passes = 0
    np.testing.assert_array_equal(*run(game_of(model)).points["last"])
    assert model.passes == 0
    assert caplog.text.count("`passes`, which changes") == 1
    caplog.clear()
    normed = nn.utils.spectral_norm(nn.Linear(1, 1))
    run(Game(ONE, normed, loss=lambda a, critic, _: critic(a).sum()), seeds=1)
    assert not caplog.text


def built_late(model):
    if not model.table.numel():
        model.table = torch.ones(3, 1)
    return model.table * model.weight


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(
    "model",
    [
        Holder(torch.eye(3).to_sparse(), lambda model: torch.sparse.mm(model.table, model.weight)),
        Holder(torch.empty(0), built_late),
    ],
    ids=["sparse", "resized"],
)
def test_a_buffer_may_be_sparse_or_change_its_shape(model):
    game, expected = game_of(model), run(game_of(Holder(ONE, lambda model: model.weight)))
    game.load(result := run(game))
    np.testing.assert_allclose(result.points["last"], expected.points["last"], rtol=1e-6)
    assert len(model.table) == 3


def test_sparse_gradients_are_as_dense_ones():
    def end(sparse):
        table = nn.Embedding.from_pretrained(torch.eye(2), freeze=False, sparse=sparse)
        game = Game(table, ONE, loss=lambda table, b, _: saddle(table(torch.tensor([1])), b))
        return run(game, seeds=1).points["last"]

    np.testing.assert_allclose(end(True), end(False))


def test_a_list_of_examples_is_not_taken_for_columns():
    with pytest.raises(InputError, match="default_collate"):
        game_of(Holder(ONE, built_late), data=[(torch.ones(3), torch.ones(3))] * 50)


def test_each_seeds_start_is_checked_for_a_mirror_step():
    starts = iter([[0.5, 0.5]] * 3 + [[1.0, 0.0]])
    game = Game(lambda: torch.tensor(next(starts)), ONE, loss=lambda a, b, _: saddle(a, b))
    with pytest.raises(InputError, match="cannot raise a probability of 0"):
        run(Constrained(game, Simplex()), "omwu")


def test_subclasses_keep_their_own_attributes_and_oracles():
    class Scaled(Game):
        scale = 2.0

    class Wrapping(ExtraAdam):
        def step(self, state, oracle, sizes):
            return super().step(state, lambda x, sample=None: oracle(x, sample), sizes)

    game = Scaled(ONE, ONE.clone(), loss=lambda a, b, _: saddle(a, b))
    np.testing.assert_array_equal(run(game, Wrapping()).curve(), run(game, "extra_adam").curve())
