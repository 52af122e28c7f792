"""What holds for every registered optimizer, a new one included."""

import copy
from collections import Counter
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import yaml
from problems.small import GENTLE, OPTIMIZERS, PROBLEMS, SOME_PAIRS, assert_same, every_pair, pairs

from saddlelab import solve
from saddlelab.problems import Affine, Constrained, FiniteSum, Simplex
from saddlelab.schedules import Power

CONFIGS = files("saddlelab.conf") / "optimizer"
# Strongly monotone, so that even plain descent-ascent converges. Solved at (1, -2).
EASY = Affine([[1, 0.5], [-0.5, 1]], [0, 2.5], sigma=0)
EASY_SUM = FiniteSum(dim=1, components=2, curvature=1, spread=0, sigma=0)
EASY_SIMPLEX = Constrained(Affine(np.eye(2), [-0.8, -0.2], sigma=0), Simplex())
every_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)


def easy(optimizer):
    return next(p for p in (EASY, EASY_SUM, EASY_SIMPLEX) if not optimizer.objection(p))


@every_pair
def test_it_runs_on_its_default_schedule(problem, optimizer):
    result = solve(problem, optimizer, steps=20, seeds=2)
    assert result.status == "finished"
    for point in result.points.values():
        assert point.shape == (2, len(problem.start))
        assert not np.allclose(point, problem.start)


@pairs(SOME_PAIRS)
def test_counted_calls_are_the_calls_made(problem, optimizer):
    made = Counter()

    def counting(name):
        method = getattr(problem, name)

        def counted(x, *arguments):
            # `mean` and `whole` stack their samples on an axis before [settings, seeds, n].
            made[name] += x.shape[:-3].numel()
            return method(x, *arguments)

        return counted

    watched = copy.copy(problem)
    # Bound to the original, so that metrics, which need the field too, are not counted.
    watched.field = problem.field
    for name in ("sampled_field", "player_field", "vjp"):
        setattr(watched, name, counting(name))
    result = solve(watched, optimizer, GENTLE, steps=7, seeds=2, compile=False)
    assert result.oracle_calls == made["sampled_field"] + made["player_field"] / 2 >= 7
    assert result.jacobian_products == made["vjp"]


@every_optimizer
def test_it_approaches_the_solution_of_an_easy_problem(optimizer):
    curve = solve(easy(optimizer), optimizer, steps=200, seeds=1, record_every=200).mean()
    assert curve[-1] < 0.2 * curve[0]


@every_optimizer
def test_it_reads_exactly_the_stepsizes_that_it_declares(optimizer):
    def end(**changes):
        schedule = replace(GENTLE, **changes)
        return solve(easy(optimizer), optimizer, schedule, steps=20, seeds=1, record_every=20)

    usual = end().mean()[-1]
    halved = {"gamma": end(gamma1=GENTLE.gamma1 / 2), "eta": end(eta1=GENTLE.eta1 / 2)}
    read = {name for name, result in halved.items() if result.mean()[-1] != usual}
    assert read == set(optimizer.stepsizes)


@every_optimizer
def test_it_takes_the_most_steps_that_its_budget_allows(optimizer):
    problem = EASY_SIMPLEX if optimizer.objection(EASY_SUM) else EASY_SUM
    within = solve(problem, optimizer, GENTLE, calls=45, seeds=1)
    beyond = solve(problem, optimizer, GENTLE, steps=int(within.steps[-1]) + 1, seeds=1)
    spent = [result.oracle_calls + result.jacobian_products for result in (within, beyond)]
    assert spent[0] <= 45 < spent[1]


@every_optimizer
def test_its_class_and_its_config_search_the_same_ranges(optimizer):
    unread = {"gamma", "eta"} - set(optimizer.stepsizes)
    useless = {key for size in unread for key in (f"schedule.{size}1", f"schedule.r_{size}")}
    config = yaml.safe_load((CONFIGS / f"{optimizer.name}.yaml").read_text("utf-8"))
    of_class, of_config = (
        {key: text for key, text in ranges.items() if key not in useless}
        for ranges in (optimizer.ranges, config.get("optimizer", config).get("search") or {})
    )
    assert of_class == of_config


def test_eg_is_dseg_with_one_stepsize():
    eg = solve(PROBLEMS["quartic"], "eg", Power(0.1, 9.0, 0.6, 0.0), steps=20)
    assert_same(eg, solve(PROBLEMS["quartic"], "dseg", Power(0.1, 0.1, 0.6, 0.6), steps=20))


def test_gda_and_dspeg_follow_their_equations():
    # The reference trajectories cover the other rules.
    def field(x):
        return EASY.matrix.numpy() @ x + EASY.vector.numpy()

    plain = x = leading = EASY.start.numpy()
    for t in range(1, 11):
        plain = plain - GENTLE.eta(t) * field(plain)
        leading = x - GENTLE.gamma(t) * field(leading)
        x = x - GENTLE.eta(t) * field(leading)
    gda, dspeg = (solve(EASY, name, GENTLE, steps=10, seeds=1).points for name in ("gda", "dspeg"))
    np.testing.assert_allclose(
        [gda["last"][0], dspeg["last"][0], dspeg["leading"][0]], [plain, x, leading], rtol=1e-12
    )
