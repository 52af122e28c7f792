from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import pytest
import torch
from problems.small import assert_same

from saddlelab import InputError, Optimizer, State, solve
from saddlelab.optimizers import OG, Anchored
from saddlelab.problems import Planar
from saddlelab.schedules import Auto, Power


def test_a_name_stands_for_its_class_with_defaults():
    assert_same(solve("planar", "og", steps=1e1), solve(Planar(), OG(), Auto(), steps=10), rtol=0)


def test_a_result_describes_its_run():
    result = solve("planar", "og", steps=20, seeds=3, seed=5)
    assert (result.status, result.seeds, result.oracle_calls) == ("finished", [5, 6, 7], 21)
    np.testing.assert_array_equal(result.calls, result.steps + 1)
    for output, points in result.points.items():
        dist2 = np.square(points).sum(1)
        expected = {"mean": dist2.mean(), "std": dist2.std()}
        assert result.final[output]["dist2"] == pytest.approx(expected)


def test_the_config_repeats_the_run():
    result = solve("planar", steps=20, seed=3)
    schedule = {key: value for key, value in result.config["schedule"].items() if key != "name"}
    assert_same(solve("planar", "dseg", Power(**schedule), **result.config["run"]), result)


def test_output_and_metric_choose_the_main_curve():
    result = solve("planar", "og", steps=5, output="optimistic", metric="field_norm2")
    assert result.curve() is result.curves["optimistic"]["field_norm2"]


def test_the_slope_is_that_of_the_last_decade():
    result = solve("planar", steps=100, seeds=1)
    curve = np.maximum(result.steps, 10.0)[None] ** -0.7
    assert replace(result, curves={"last": {"dist2": curve}}).slope() == pytest.approx(-0.7)


@pytest.mark.parametrize("dtype", ["float32", torch.float32])
def test_float32_is_honoured_on_the_same_noise(dtype):
    single, double = solve("planar", steps=20, dtype=dtype), solve("planar", steps=20)
    assert single.points["last"].dtype == np.float32
    np.testing.assert_allclose(single.points["last"], double.points["last"], atol=1e-5)


def test_a_users_own_rule_runs():
    @dataclass(frozen=True)
    class Descent(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * oracle(state.x))

    assert_same(solve("planar", Descent(), steps=20), solve("planar", "gda", steps=20))


def test_a_rule_that_returns_no_state_is_refused():
    class Bare(Optimizer):
        def step(self, state, oracle, sizes):
            return state.x

    with pytest.raises(InputError, match="step must return State"):
        solve("planar", Bare(), steps=5)


def test_an_objection_stops_the_run():
    class Picky(OG):
        def objection(self, problem):
            return "it needs a finite sum"

    with pytest.raises(InputError, match="cannot run on planar: it needs a finite sum"):
        solve("planar", Picky())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"problem": "bilnear"}, "problem: .*Did you mean bilinear"),
        ({"optimizer": OG}, "optimizer: must be a name or an instance"),
        ({"schedule": 0.1}, "schedule: must be a name or an instance"),
        ({"steps": 0}, "run.steps: must be at least 1"),
        ({"steps": 1.5}, "run.steps: must be a whole"),
        ({"seeds": True}, "run.seeds: must be a finite"),
        ({"seed": -1}, "run.seed: must be at least 0"),
        ({"dtype": "float16"}, "run.dtype: unknown"),
        ({"device": "abacus"}, "run.device: cannot compute"),
        ({"output": "residual"}, "run.output: unknown"),
        ({"metric": "gap"}, "run.metric: unknown"),
        ({"compile": "false"}, "run.compile: must be"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(keys, message):
    with pytest.raises(InputError, match=f"^{message}"):
        solve(**{"problem": "planar", "steps": 5} | keys)


@pytest.mark.parametrize(("key", "value"), [("gamma", 0), ("r", 0.5), ("nu", 1)])
def test_anchored_refuses_settings_outside_its_range(key, value):
    with pytest.raises(InputError, match=rf"^optimizer\.{key}: must be"):
        Anchored(**{key: value})


@pytest.mark.parametrize(
    ("package", "names"),
    [
        ("saddlelab", {"Game", "Metric", "portrait", "solve"}),
        ("saddlelab.problems", {"Bilinear", "RingGAN", "Constrained", "Simplex"}),
        ("saddlelab.optimizers", {"DSEG", "AltAdam", "OMWU"}),
        ("saddlelab.schedules", {"Auto", "Power"}),
    ],
)
def test_a_star_import_and_dir_give_the_public_names(package, names):
    scope = {}
    exec(f"from {package} import *", scope)
    assert names <= scope.keys() & set(dir(import_module(package)))
    assert not {"Any", "lazy_attribute", "import_module"} & scope.keys()
