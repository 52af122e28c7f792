"""A rule with an effect that a trace cannot see gives torch's result, and one line says why."""

import contextlib
import ctypes
import itertools
import math
import random
import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS, assert_same

from saddlelab import Optimizer, State, solve
from saddlelab.backends.c import compiler
from saddlelab.optimizers import DSEG, Adam

PLANAR, LATE, STEPS = PROBLEMS["planar"], 40, 60
calls = 0


def scaled_by(factor):
    """Descent-ascent whose step is multiplied by `factor(sizes, field)`."""

    class Rule(Optimizer):
        def step(self, state, oracle, sizes):
            field = oracle(state.x)
            return State(state.x - factor(sizes, field) * sizes.eta * field)

    return Rule()


def torch_coin():
    return scaled_by(lambda sizes, field: 3 if torch.rand(()) < 0.05 else 1)


def python_coin():
    return scaled_by(lambda sizes, field: 3 if random.random() < 0.05 else 1)


def numpy_coin():
    return scaled_by(lambda sizes, field: 3 if np.random.rand() < 0.05 else 1)


def own_numpy_generator():
    generator = np.random.default_rng(0)
    return scaled_by(lambda sizes, field: 3 if generator.random() < 0.05 else 1)


def own_torch_generator():
    generator = torch.Generator().manual_seed(0)
    return scaled_by(lambda sizes, field: 3 if torch.rand((), generator=generator) < 0.05 else 1)


def a_list():
    seen = []
    return scaled_by(lambda sizes, field: seen.append(1) or 1 + (len(seen) > LATE))


def an_iterator():
    counter = itertools.count()
    return scaled_by(lambda sizes, field: 1 + (next(counter) > LATE))


def a_tensor():
    count = torch.zeros(())
    return scaled_by(lambda sizes, field: 2 if count.add_(1) > LATE else 1)


def a_default_argument():
    return scaled_by(lambda sizes, field, seen=[]: seen.append(1) or 1 + (len(seen) > LATE))


def a_global():
    def factor(sizes, field):
        global calls
        calls += 1
        return 1 + (calls > LATE)

    globals()["calls"] = 0
    return scaled_by(factor)


def a_closure():
    count = 0

    def factor(sizes, field):
        nonlocal count
        count += 1
        return 1 + (count > LATE)

    return scaled_by(factor)


def a_frozen_field():
    @dataclass(frozen=True)
    class Rule(DSEG):
        count: int = 0

        def step(self, state, oracle, sizes):
            object.__setattr__(self, "count", self.count + 1)
            return super().step(state, oracle, sizes._replace(eta=sizes.eta / self.count))

    return Rule()


def a_rule_inside_one_of_ours():
    class Rule(Adam):
        rule = a_closure()

    return Rule()


def a_caught_error():
    def factor(sizes, field):
        try:
            return math.ceil(sizes.t / LATE)
        except Exception:
            return 1

    return scaled_by(factor)


def a_suppressed_error():
    def factor(sizes, field):
        with contextlib.suppress(Exception):
            return 2 if sizes.t > LATE else 1
        return 1

    return scaled_by(factor)


def a_test_of_type():
    return scaled_by(lambda sizes, field: 2 if isinstance(sizes.t, int) and sizes.t == LATE else 1)


def a_clock():
    return scaled_by(lambda sizes, field: 1 if time.time() > 0 else 2)


def a_change_in_place():
    class Rule(Optimizer):
        def step(self, state, oracle, sizes):
            x = state.x
            x -= sizes.eta * oracle(x)
            return State(x + (sizes.t > LATE) * (x - state.x))

    return Rule()


EFFECTS = {
    torch_coin: "global generator",
    python_coin: "global generator",
    numpy_coin: "global generator",
    own_numpy_generator: "generator",
    own_torch_generator: "generator",
    a_list: "seen",
    an_iterator: "counter",
    a_tensor: "`count`",
    a_default_argument: "a default of",
    a_global: "calls",
    a_closure: "count",
    a_frozen_field: "`count`",
    a_rule_inside_one_of_ours: "count",
    a_caught_error: "sizes.t",
    a_suppressed_error: "sizes.t",
    a_test_of_type: "isinstance",
    a_clock: "use of time",
    a_change_in_place: "in place",
}


def both_paths(make, **keys):
    keys = {"steps": STEPS, "seeds": 2} | keys
    return [solve(PLANAR, make(), GENTLE, compile=path, **keys) for path in (True, False)]


@pytest.mark.parametrize(("make", "cause"), EFFECTS.items(), ids=[f.__name__ for f in EFFECTS])
def test_an_effect_is_found_before_it_acts(make, cause, caplog):
    keys = {"steps": STEPS, "seeds": 2}
    asked = solve(PLANAR, make(), GENTLE, compile=True, **keys)
    (line,) = caplog.messages
    assert "Rule on planar runs" in line
    assert cause in line
    assert "\n" not in line
    assert_same(asked, solve(PLANAR, make(), GENTLE, compile=False, **keys), rtol=0)


@pytest.mark.parametrize("make", [torch_coin, python_coin])
def test_a_coin_is_flipped_at_every_step(make):
    together = solve(PLANAR, make(), GENTLE, steps=STEPS, seeds=2, compile=True)
    alone = solve(PLANAR, make(), GENTLE, steps=STEPS, seeds=1, seed=1, compile=False)
    np.testing.assert_array_equal(together.points["last"][1:], alone.points["last"])


def test_two_comparisons_add_up_as_in_torch(routes):
    assert_same(*both_paths(lambda: scaled_by(lambda sizes, a: (a > 0) + (sizes.t == LATE))))
    assert routes[0] == "c"


def test_a_constant_that_is_filled_twice_keeps_both_values(routes):
    def factor(sizes, field):
        mask = torch.zeros(2, dtype=torch.float64)
        mask[0] = 1
        first = mask * field
        mask[1] = 2
        return first.tanh() + mask * field.tanh().abs()

    assert_same(*both_paths(lambda: scaled_by(factor)))
    assert routes[0] == "c"


WEIGHTS, HALVES = torch.tensor([1.0, 0.5]), (0.5, 0.5)


def clipped(field, limit=2.0):
    return field.clamp(-limit, limit)


@dataclass(frozen=True)
class Ordinary(DSEG):
    base: Optimizer = DSEG()  # noqa: RUF009
    search = {"optimizer.unused": "interval(0, 1)"}

    @property
    def damping(self):
        return 1 / math.sqrt(2) / np.sqrt(2)

    @torch.no_grad()
    def step(self, state, oracle, sizes):
        moves = [super().step(state, oracle, sizes).x, self.base.step(state, oracle, sizes).x]
        mixed = sum(half * move for half, move in zip(HALVES, moves, strict=True))
        return State(state.x + self.damping * WEIGHTS * clipped(mixed - state.x))


def test_ordinary_python_still_compiles(routes, caplog):
    assert_same(*both_paths(Ordinary))
    assert routes[0] == "c"
    assert not caplog.text


@pytest.mark.parametrize("mode", ["sample", "exact"])
def test_a_folder_where_nothing_may_be_executed_gets_one_line(mode, routes, monkeypatch, caplog):
    def refuse(path):
        raise OSError(f"{path}: failed to map segment from shared object")

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    monkeypatch.setattr(compiler, "_build", compiler._build.__wrapped__)
    assert solve(PLANAR, steps=310_000 if mode == "exact" else 5000, mode=mode).status == "finished"
    (line,) = caplog.messages
    assert "temporary folder" in line
    assert "TMPDIR" in line


def test_exact_mode_says_when_it_cannot_vouch_for_a_rule(caplog):
    solve(PLANAR, a_clock(), GENTLE, steps=50, mode="exact")
    assert "in doubt, because of its use of time" in caplog.text


@pytest.mark.parametrize(
    ("due", "dtype", "compiles"),
    [
        (lambda t: (t / 10) % 7.3 < 0.05, "float32", False),
        (lambda t: t / 10 > 3.3, "float32", False),
        (lambda t: t**12 % 101 == 1, "float64", False),
        (lambda t: (t - 1) % 10 == 0, "float32", True),
    ],
)
def test_arithmetic_on_the_steps_number_is_compiled_only_where_c_is_exact(
    due, dtype, compiles, caplog
):
    class Timed(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * (1 + due(sizes.t)) * oracle(state.x))

    assert_same(*both_paths(Timed, dtype=dtype), rtol=1e-4)
    assert ("a number made from sizes.t" in caplog.text, bool(caplog.text)) == (not compiles,) * 2
