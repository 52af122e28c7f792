"""On every route, an awkward game and rule give what a plain torch loop gives, or are refused.

`SADDLELAB_CASES=0:2000 pytest -m ""` runs more of them.
"""

import os

import numpy as np
import pytest
import torch
from engine.awkward import STEPS, case, plain_game, plain_loop

from saddlelab import Game, InputError
from saddlelab.backends.routes import BACKENDS, REHEARSALS
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.problems import Bilinear
from saddlelab.schedules import Power

CASES = [
    pytest.param(number, marks=[pytest.mark.integration] * (number >= 6))
    for number in range(*map(int, os.environ.get("SADDLELAB_CASES", "0:48").split(":")))
]
START = torch.tensor([1.0, -0.5, 0.3, 0.8], dtype=torch.float64)


def expected(source, rule, stepsize, seed):
    if callable(source):
        return plain_game(source, rule, stepsize, seed)
    x, calls = plain_loop(
        rule, stepsize, lambda x: torch.cat([source @ x[2:], -source.T @ x[:2]]), START, seed
    )
    return x, calls, float(x.square().sum())


def problem(source):
    if not callable(source):
        return Bilinear(source, start=START, sigma=0)
    players, loss, sample, metric = source()
    return Game(*players, loss=loss, sample=sample, metrics={"metric": metric})


def routes_that_agree(number, backends):
    """Each back end in turn. A compiled one takes over after step 1, so it needs the others."""
    grid, seeds, source = case(number)
    settings = [Setting(rule, Power(2 * size, size, 0, 0)) for rule, size in grid]
    right = [[expected(source, *setting, seed) for seed in range(seeds)] for setting in grid]
    plan, taken = Plan(STEPS, seeds, compile=True, record_every=STEPS // 2), []
    for backend in backends:
        if (getattr(backend.prepare, "__name__", "") == "closed_form") == callable(source):
            continue
        offered = [backend, *(own for own in backends if backend.compiles and not own.compiles)]
        try:
            run = start_run(problem(source), settings, plan, backends=offered)
            results = run.complete(Monitor())
        except InputError as error:
            assert source.sticky and str(error).startswith("sample: ")
            return ["refused"]
        for result, rows in zip(results, right, strict=True):
            points, calls, metrics = zip(*rows, strict=True)
            close = {"rtol": 1e-8, "atol": 1e-10, "err_msg": backend.name}
            np.testing.assert_allclose(result.points["last"], torch.stack(points), **close)
            np.testing.assert_allclose(result.curve()[:, -1], metrics, **close)
            assert result.oracle_calls == max(calls)
        taken.append(results[0].notes["backend"])
        if run.process.only_alone:  # code that every fast route refuses
            break
    return taken


@pytest.mark.parametrize("number", CASES)
def test_every_route_gives_the_plain_loops_numbers(number):
    assert routes_that_agree(number, REHEARSALS)


@pytest.mark.integration
def test_a_case_reaches_every_route_with_the_real_compilers():
    assert set(routes_that_agree(4, BACKENDS)) == {backend.name for backend in BACKENDS}
