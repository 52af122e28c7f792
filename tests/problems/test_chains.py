"""A game whose batches are a Markov chain."""

import random

import numpy as np
import pytest
import torch
from problems.small import GENTLE, assert_same

import saddlelab
from saddlelab import Game, InputError, Optimizer, State, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG

OWN, LOG = np.random.default_rng(0), []


def sticky(state):
    side = -state["side"] if torch.rand(()) < 0.05 else state["side"]
    state["level"] += 0.1 * (side - state["level"]) + 0.1 * torch.randn(2)  # in place
    return state["level"], {"level": state["level"], "side": side}


def first_state():
    return {"side": random.choice([-1, 1]), "level": torch.randn(2)}


def loss(x, y, level):
    return y @ (x - level) - y @ y / 2


def chain(sample=sticky, state=first_state, **more):
    return Game(torch.zeros(2), torch.zeros(2), loss=loss, sample=sample, state=state, **more)


class Shows(Optimizer):
    """Its iterate is the field at 0, which holds the batch."""

    def step(self, state, oracle, sizes):
        sample = oracle.draw()
        return State(2 * oracle(0 * state.x, sample) - oracle(0 * state.x, sample))


def batches(game, steps, **run):
    return solve(game, Shows(), GENTLE, steps=steps, path=True, **run).paths["last"][:, 1:, 2]


def test_each_fresh_sample_moves_each_seeds_chain_once_and_a_large_state_is_exact():
    def count(n):
        return torch.full((2,), float(n % 1000)), n + 1

    seen = batches(chain(count, 10**17, metrics={"x": lambda x, y: x[0]}), 300, seeds=2)
    np.testing.assert_array_equal(seen, [range(300)] * 2)


def test_the_chain_has_its_own_law_and_each_seed_its_own_path():
    def flips(side):
        return np.full(2, side), -side if np.random.random() < 0.1 else side

    game = chain(flips, lambda: random.choice([-1.0, 1.0]), metrics={"x": lambda x, y: x[0]})
    seen = batches(game, 150, seeds=8)
    assert (seen[:, 1:] != seen[:, :-1]).mean() == pytest.approx(0.1, abs=0.03)
    assert len(np.unique(seen, axis=0)) == 8 and set(seen[:, 0]) == {-1, 1}
    np.testing.assert_array_equal(batches(game, 150, seed=5, seeds=1), seen[5:6])


@pytest.mark.parametrize("with_state", [True, False])
def test_a_sampler_may_refill_one_buffer(with_state):
    buffer = torch.zeros(2)

    def rare(*state):
        buffer.fill_(float(torch.rand(()) < 0.05))
        return (buffer, 0) if state else buffer

    game = chain(rare, 0 if with_state else None, metrics={"x": lambda x, y: x[0]})
    alone = [batches(game, 40, seed=seed, seeds=1)[0] for seed in range(4)]
    np.testing.assert_array_equal(batches(game, 40, seeds=4), alone)
    assert len(np.unique(alone, axis=0)) > 2


def test_it_resumes_in_any_block_and_one_by_one():
    class Saves(Monitor):
        def proceed(self, run):
            snapshots.append(run.snapshot())
            return True

    for keys in ({}, {"backends": []}):
        snapshots, plan = [], Plan(100, 2, compile=False, record_every=32)
        batch = chain(sigma=0.1), [Setting(DSEG(), GENTLE)], plan
        (whole,) = start_run(*batch, **keys).complete(Saves())
        for snapshot in snapshots[-2:]:
            (run := start_run(*batch, **keys)).restore(snapshot)
            assert_same(run.complete(Monitor())[0], whole, 0)


@pytest.mark.integration
@pytest.mark.parametrize("size", [2, 300], ids=["in C", "by torch"])
def test_compiled_steps_follow_the_same_chain(size):
    def wider(x, y, level):
        return loss(x, y, level.repeat(size // 2))

    game = Game(torch.zeros(size), torch.zeros(size), loss=wider, sample=sticky, state=first_state)
    run = {"steps": 150, "seeds": 2, "record_every": 50, "dtype": "float64"}
    fast, plain = (solve(game, "dseg", GENTLE, compile=own, **run) for own in (True, False))
    assert fast.notes["backend"] == ("c" if size == 2 else "compiled step")
    assert_same(fast, plain)
    assert saddlelab.check(game).ok


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sample": lambda n: torch.ones(2)}, "must return a pair"),
        ({"sample": lambda n: (torch.ones(2), n + 0.5)}, "int64.*later one float64"),
        ({"sample": lambda n: (torch.ones(2), [n, n])}, "shape"),
        ({"sample": lambda s: (torch.ones(2), {"b": 0}), "state": {"a": 0}}, "nested"),
        ({"state": "start"}, "numbers, arrays or tensors, not 'start"),
        ({"state": []}, "holds no numbers"),
        ({"sample": lambda: torch.ones(2)}, "must take the state"),
        ({"sample": lambda n: (torch.ones(2), n + (OWN.random() < 1e-9))}, "global generators"),
        ({"sample": lambda n: (torch.ones(2), LOG.append(0) or len(LOG))}, "global generators"),
        ({"sample": None}, "state needs sample"),
    ],
)
def test_a_bad_chain_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        chain(**{"state": 0} | keys)
