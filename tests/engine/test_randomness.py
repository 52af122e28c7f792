"""A rule's own random numbers."""

import io
import random
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS, assert_same

from saddlelab import InputError, Optimizer, State, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import AltAdam

BILINEAR = PROBLEMS["bilinear"]


@dataclass(frozen=True)
class Jittery(Optimizer):
    heat: float = 0.01

    def step(self, state, oracle, sizes):
        moved = state.x - sizes.eta * oracle(state.x) + self.heat * oracle.normal()
        return State(torch.where(oracle.uniform() < 10 * self.heat, state.x, moved))


def drawing(draw):
    class Global(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * oracle(state.x) + 0.01 * draw(state.x))

    return Global()


GLOBAL = {
    "torch": drawing(torch.rand_like),
    "random": drawing(lambda x: random.random()),
    "numpy": drawing(lambda x: np.random.rand()),
}
every_generator = pytest.mark.parametrize("rule", GLOBAL.values(), ids=GLOBAL)


def test_the_numbers_have_their_shapes_and_laws():
    class Look(Optimizer):
        def step(self, state, oracle, sizes):
            uniform, normal = oracle.uniform(), oracle.normal()
            assert (uniform.shape, normal.shape) == ((*state.x.shape[:2], 1), state.x.shape)
            noise = oracle.draw().expand_as(normal)
            return State(torch.cat([uniform, normal[..., :2], noise[..., :1]], -1))

    plan = Plan(200, 20, path=True, record_every=1)
    result = start_run(PROBLEMS["quartic"], [Setting(Look(), GENTLE)] * 2, plan).complete(
        Monitor()
    )[1]
    drawn = result.paths["last"][:, 1:]
    uniform, normal, noise = drawn[..., 0], drawn[..., 1:3], drawn[..., 3]
    assert result.notes["backend"] == "batched"
    assert 0 <= uniform.min() < 0.01 < 0.99 < uniform.max() < 1
    assert [uniform.mean(), normal.mean(), normal.std()] == pytest.approx([0.5, 0, 1], abs=0.05)
    assert abs(np.corrcoef(normal[..., 0].flatten(), noise.flatten())[0, 1]) < 0.06


def test_they_leave_the_noise_as_it_was():
    keys = {"schedule": GENTLE, "steps": 40, "seeds": 2}
    assert_same(solve(BILINEAR, Jittery(0.0), **keys), solve(BILINEAR, "gda", **keys))


def test_they_belong_to_the_seed_whatever_it_is_batched_with(compile):
    settings = [Setting(Jittery(heat), GENTLE) for heat in (0.01, 0.05)]
    results = start_run(BILINEAR, settings, Plan(100, 3, compile=compile)).complete(Monitor())
    for setting, result in zip(settings, results, strict=True):
        alone = solve(BILINEAR, *setting, steps=100, seeds=1, seed=2, compile=False)
        np.testing.assert_allclose(result.points["last"][2], alone.points["last"][0], rtol=1e-9)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    "rule", [Jittery(), AltAdam(inner=2), *GLOBAL.values()], ids=["oracle", "half calls", *GLOBAL]
)
def test_a_resumed_run_goes_on_with_the_same_numbers(rule, compile):
    batch = (
        BILINEAR,
        [Setting(rule, replace(GENTLE, ratio=2.0))],
        Plan(90, 2, compile=compile, path=True),
    )
    file = io.BytesIO()

    class Save(Monitor):
        def proceed(self, run):
            if run.process.step == 71:
                torch.save(run.snapshot(), file)
            return True

    (expected,) = start_run(*batch).complete(Save())
    run = start_run(*batch)
    run.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    (resumed,) = run.complete(Monitor())
    assert_same(resumed, expected, rtol=0)
    np.testing.assert_array_equal(resumed.paths["last"], expected.paths["last"])


@every_generator
def test_a_global_generator_follows_the_seed_and_is_left_as_it_was(rule):
    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    def run(seed):
        return solve(PROBLEMS["planar"], rule, GENTLE, calls=20, seeds=1, seed=seed)

    first = run(0)
    torch.rand(()), random.random(), np.random.rand()
    before = states()
    assert_same(run(0), first, rtol=0)
    assert states() == before
    assert run(1).mean()[-1] != first.mean()[-1]


KICKED = """
import torch
from saddlelab import Optimizer, State

class Kicked(Optimizer):
    def step(self, state, oracle, sizes):
        x = state.x - sizes.eta * oracle(state.x)
        return State(x + torch.randn_like(x) if sizes.t == {step} else x)
"""


@pytest.mark.parametrize("step", [5, 10])
def test_a_rule_that_draws_globally_however_late_gets_its_own_numbers_in_a_grid(bare_lab, step):
    (bare_lab.home / "rule.py").write_text(KICKED.format(step=step))
    bare_lab(
        "run -m problem=planar optimizer=custom optimizer.factory=rule.py:Kicked schedule=power "
        "schedule.eta1=0.2,0.1 run.steps=10 run.seeds=2 tracking.enabled=false"
    )
    exec(KICKED.format(step=step), names := {"__name__": "rule"})
    alone = solve("planar", names["Kicked"](), "power", steps=10, seeds=2)
    assert_same(bare_lab.results()[1], alone)


def test_a_coin_that_decides_a_steps_cost_keeps_to_the_budget():
    class Lavish(Optimizer):
        def step(self, state, oracle, sizes):
            count = 20 if random.random() < 0.02 else 1
            return State(state.x - sizes.eta * oracle.mean(state.x, count))

    assert 480 < solve(BILINEAR, Lavish(), GENTLE, calls=500, seeds=1).oracle_calls <= 500


@pytest.mark.parametrize("rule", [Jittery(), GLOBAL["random"]], ids=["oracle", "global"])
def test_exact_mode_refuses_a_random_rule(rule):
    with pytest.raises(InputError, match="draws random numbers of its own"):
        solve(PROBLEMS["planar"], rule, mode="exact")
