from dataclasses import dataclass

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS, SOME_PAIRS, assert_same, pairs

from saddlelab import Optimizer, State, solve
from saddlelab.engine import samples
from saddlelab.problems import Affine, Ball, Box, Constrained, MatrixGame, NonNegative, Simplex

# Their steps differ in the samples that they draw, so no one compiled step stands for them all.
IRREGULAR = ("eg_growing_batch", "eg_loopless", "svre", "seg_rr", "seg_ffa")


def both_paths(problem, optimizer, **keys):
    keys = {"steps": 30, "seeds": 3} | keys
    return [solve(problem, optimizer, GENTLE, compile=path, **keys) for path in (True, False)]


COMPILED = [p for p in SOME_PAIRS if p[1] not in IRREGULAR and PROBLEMS[p[0]].compiles]


@pairs(COMPILED, quick=[p for p in COMPILED if p[1] != "og" or p[0] == "finite_sum"])
def test_compiled_equals_torch(problem, optimizer, routes):
    compiled, eager = both_paths(problem, optimizer)
    assert routes[0] == "c"
    assert eager.status == "finished"
    assert_same(compiled, eager)


@pytest.mark.parametrize("name", IRREGULAR)
def test_a_method_with_irregular_steps_runs_in_torch(name, caplog):
    assert_same(*both_paths(PROBLEMS["finite_sum"], name), rtol=0)
    assert "uncompiled" in caplog.text


@pytest.mark.parametrize(
    "problem",
    [
        Constrained(PROBLEMS["bilinear"], Box(-0.1, 0.2), Ball(0.5)),
        Constrained(PROBLEMS["bilinear"], Simplex(), NonNegative()),
        MatrixGame([[1, -2, 0.5], [0, 3, -1]], noise="actions"),
    ],
    ids=["box-ball", "simplex-nonnegative", "actions"],
)
def test_compiled_projections_equal_torch(problem, routes):
    assert_same(*both_paths(problem, "dseg"))
    assert routes[0] == "c"


@pytest.mark.parametrize(
    "size",
    [
        pytest.param(size, marks=() if size in (1, 5, 70) else pytest.mark.integration)
        for size in range(1, 71)
    ],
)
def test_the_compiled_simplex_equals_torch(size, routes):
    problem = Constrained(Affine(np.eye(size), np.cos(np.arange(size))), Simplex())
    compiled, eager = (result.points["last"] for result in both_paths(problem, "gda"))
    np.testing.assert_allclose(compiled, eager, atol=1e-12)
    assert routes[0] == "c"


def test_compiled_equals_torch_in_float32(routes):
    compiled, eager = both_paths(PROBLEMS["planar"], "dseg", dtype="float32")
    assert routes[0] == "c"
    assert_same(compiled, eager, rtol=1e-3)


@dataclass(frozen=True)
class ThreeDraws(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * (oracle(state.x) + oracle(state.x) - oracle(state.x)))


def test_a_step_may_draw_from_two_blocks(routes, monkeypatch):
    monkeypatch.setattr(samples, "_MAX_DRAWS", 8)
    compiled, eager = both_paths(PROBLEMS["planar"], ThreeDraws())
    assert routes[0] == "c"
    assert_same(compiled, eager)


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [("no-such-compiler", "no C compiler"), ("false", "the C compiler failed")],
)
def test_without_a_working_compiler_torch_takes_over(compiler, reason, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    assert_same(*both_paths(PROBLEMS["planar"], "dseg"), rtol=0)
    assert reason in caplog.text


@dataclass(frozen=True)
class Branching(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - (sizes.eta if sizes.t < 10 else sizes.gamma) * oracle(state.x))


@dataclass(frozen=True)
class Exotic(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * torch.erf(oracle(state.x)))


@pytest.mark.parametrize("optimizer", [Branching(), Exotic()], ids=repr)
def test_a_step_with_no_translation_runs_in_torch(optimizer, caplog):
    assert_same(*both_paths(PROBLEMS["planar"], optimizer), rtol=0)
    assert "uncompiled" in caplog.text
