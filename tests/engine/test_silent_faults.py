"""Ordinary code that a fast route could get wrong without a word. Each has a known answer."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

from saddlelab import Game, InputError, Optimizer, State, compare, solve
from saddlelab.backends import batched
from saddlelab.core.reach import Reach
from saddlelab.optimizers import GDA, Auto
from saddlelab.problems import Bilinear, Box, Constrained, FiniteSum
from saddlelab.schedules import Constant

PLANE = Bilinear([[1.0]], start=[1.0, 1.0])


def firsts(result):
    return result.points["last"][:, 0]


def unit():
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    return layer


def decay(model, *_):
    return sum(w.square().sum() for w in model.parameters() if w.requires_grad)


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_term_over_the_weights_that_require_a_gradient_is_kept(seeds):
    game = Game(
        unit(),
        torch.zeros(1),
        loss=lambda model, y, _: 0 * y.sum() + decay(model),
        metrics={"decay": decay},
    )
    result = solve(game, "gda", Constant(0.1, 0.1), steps=1, seeds=seeds)
    np.testing.assert_allclose(firsts(result), 0.8, rtol=1e-6)
    np.testing.assert_allclose(result.curve(), [[1, 0.64]] * seeds, rtol=1e-6)


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_gradient_hook_is_applied(seeds):
    (layer := unit()).weight.register_hook(lambda gradient: gradient.clamp(-1, 1))
    game = Game(layer, torch.zeros(1), loss=lambda model, y, _: 5 * model(y + 1).sum())
    assert not firsts(solve(game, "gda", Constant(1, 1), steps=1, seeds=seeds)).any()


def test_a_python_number_that_seldom_changes_is_not_frozen(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    game = Game(
        torch.zeros(1),
        torch.zeros(1),
        loss=lambda x, y, sign: (sign * x + 0 * y).sum(),
        sample=lambda: -1.0 if torch.rand(()) < 0.02 else 1.0,
        metrics={"x": lambda x, y: x[0]},
    )
    keys = {"steps": 300, "seeds": 1, "record_every": 100}
    ends = [firsts(solve(game, "gda", Constant(1, 1), compile=c, **keys)) for c in (False, True)]
    assert ends[0] == ends[1] > -300


def test_a_setting_that_a_rule_multiplies_in_place_stays_as_it_is():
    @dataclass(frozen=True)
    class Halving(Optimizer):
        a: float = 1.0

        def step(self, state, oracle, sizes):
            factor = self.a
            factor *= 0.5
            return State(factor * state.x + 0 * oracle(state.x))

    results = compare(PLANE, {"a": Halving(1.0), "b": Halving(2.0)}, steps=3, seeds=1)
    assert (firsts(results["a"]), firsts(results["b"])) == (0.125, 1)


def test_a_norm_over_all_axes_is_each_seeds_own(caplog):
    class Normalised(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x / state.x.norm() + 0 * oracle(state.x))

    result = solve(PLANE, Normalised(), steps=1, seeds=4)
    np.testing.assert_allclose(firsts(result), 0.5**0.5)
    assert result.notes["backend"] == "reference"
    (line,) = caplog.messages
    assert "one by one, because of its `norm`" in line


class Seldom(Optimizer):
    def step(self, state, oracle, sizes):
        whole = oracle.uniform().flatten()[0] < 0.1
        return State(state.x - sizes.eta * (oracle.whole(state.x) if whole else oracle(state.x)))


@pytest.mark.parametrize("seeds", [1, 3])
def test_a_budget_is_counted_as_the_run_goes(seeds):
    problem, keys = FiniteSum(dim=2, components=20), {"calls": 400, "compile": False}
    result = solve(problem, Seldom(), Constant(0.01, 0.01), seeds=seeds, **keys)
    assert 400 - 20 < result.oracle_calls <= 400
    last = solve(problem, Seldom(), Constant(0.01, 0.01), seeds=1, seed=seeds - 1, **keys)
    np.testing.assert_allclose(result.points["last"][-1:], last.points["last"], rtol=1e-12)


def test_the_wait_before_step_one_does_not_grow_with_the_terms(monkeypatch):
    steps, step = itertools.count(), Auto.step
    monkeypatch.setattr(Auto, "step", lambda *given: (next(steps), step(*given))[1])
    monkeypatch.setattr(Reach, "_walk", lambda *_: None)  # the count is no state of the rule's
    data, players = torch.randn(30_000, 1), (torch.zeros(1), torch.zeros(1))
    game = Game(
        *players,
        loss=lambda x, y, rows: (x * y + rows * x).sum(),
        data=data,
        batch_size=1,
        metrics={"x": lambda x, y: x.square()},
    )
    assert solve(game, "auto", calls=600, seeds=1, compile=False).oracle_calls <= 600
    assert next(steps) < 2000


def test_a_sample_that_keeps_state_is_refused_by_name():
    chain = [0.0]

    def walk():
        chain[0] += float(torch.rand(()) < 0.02)
        return torch.tensor([chain[0]])

    players = torch.zeros(1), torch.zeros(1)
    game = Game(*players, loss=lambda x, y, b: ((x - b) ** 2 - y**2).sum(), sample=walk)
    with pytest.raises(InputError, match="sample: keeps state in `chain`"):
        solve(game, "gda", Constant(0.01, 0.01), steps=300, seeds=2)


@pytest.mark.parametrize("first_wrong", [1, 6, 40])
def test_a_route_that_goes_wrong_is_left_and_its_steps_are_taken_again(
    first_wrong, monkeypatch, caplog
):
    def run():
        return solve(Bilinear(dim=2), "dseg", steps=100, seeds=3, compile=False)

    right, update = run(), batched.Batched._update

    def wrong(self, at, *rest):
        state = update(self, at, *rest)
        return State(state.x + 1e-3 * (at.step + 1 >= first_wrong))

    monkeypatch.setattr(batched.Batched, "_update", wrong)
    ours = run()
    np.testing.assert_allclose(ours.curve(), right.curve(), rtol=1e-10)
    assert (right.notes["backend"], ours.notes["backend"]) == ("batched", "reference")
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("in_the_loss", [False, True])
def test_state_that_a_metric_changes_is_each_trajectorys_own(in_the_loss):
    def run(**keys):
        kept = {"weight": 1.0}

        def loss(x, y, _):
            kept["weight"] += 0.1 * in_the_loss
            return kept["weight"] * x * y

        def metric(x, y):
            kept["weight"] += x.item()
            return x

        game = Game(lambda: torch.rand(()), torch.ones(()), loss=loss, metrics={"x": metric})
        return solve(game, "gda", Constant(0.1, 0.1), steps=6, **keys).curve()

    np.testing.assert_allclose(run(seeds=3)[2:], run(seeds=1, seed=2), rtol=1e-6)


def test_a_best_value_so_far_is_each_seeds_own_and_a_log_has_them_all():
    def run(**keys):
        log = []
        metrics = {"best": lambda x, y: log.append(x.item()) or min(log)}
        game = Game(
            lambda: torch.rand(()), torch.ones(()), loss=lambda x, y, _: x * y, metrics=metrics
        )
        return solve(game, "gda", Constant(0.1, 0.1), steps=6, **keys).curve(), log

    (curves, log), alone = run(seeds=3), [run(seeds=1, seed=seed) for seed in range(3)]
    np.testing.assert_allclose(curves, [curve[0] for curve, _ in alone], rtol=1e-6)
    assert {value for _, own in alone for value in own} == set(log)


def test_a_module_that_holds_its_original_is_refused_and_a_loss_that_does_is_told(caplog):
    class Scaling(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.ones(1))
            self.scaled = lambda x: self.weight * x

    game = Game(Scaling(), torch.ones(1), loss=lambda m, y, _: m.scaled(y) + m.weight)
    with pytest.raises(InputError, match="original of player 0's weight"):
        solve(game, "gda", Constant(0.1, 0.1), steps=2)
    layer = unit()
    solve(Game(layer, torch.ones(1), loss=lambda m, y, _: m(y) * layer(y)), "gda", steps=2)
    assert "The loss uses the original of player 0's weight" in caplog.text


class Viewing(nn.Module):
    """`keep` gives what it holds from the start, and `use` its weight in a call."""

    def __init__(self, keep, use):
        super().__init__()
        self.weight, self.use = nn.Parameter(torch.ones(1)), use
        self.held = keep(self)

    def forward(self, y):
        return self.use(self) * self.weight * y


def viewed_once(module):
    if module.held is None:
        module.held = module.weight.view(1)
    return module.held


def viewed_each_time(module):
    module.held = module.weight.view(1)
    return module.held


def reassigned(module):
    before, module.kept = module.kept, module.weight.detach()
    return before


def a_buffers_view(module):
    module.register_buffer("kept", torch.ones(2))
    return module.kept[1]


def beside_the_weight(module):
    table = torch.ones(2)
    module.weight = nn.Parameter(table[:1])
    return table[1:]


def on_viewing(keep, use):
    game = Game(Viewing(keep, use), unit(), loss=lambda m, other, _: m(other(torch.ones(1))))
    return solve(game, "gda", Constant(0.1, 0.1), steps=3, seeds=2).points["last"]


@pytest.mark.parametrize(
    ("keep", "use"),
    [
        (lambda m: m.weight.view(1), lambda m: m.held),
        (lambda m: m.weight.detach(), lambda m: torch.mul(input=m.held, other=1)),
        (lambda m: [m.weight.data], lambda m: torch.cat(m.held)),
        (lambda m: m.register_buffer("kept", m.weight.data), lambda m: m.kept),
        (lambda m: None, viewed_once),
        (lambda m: None, functools.cache(lambda m: m.weight.view(1))),
        (lambda m: nn.Parameter(m.weight.data), lambda m: m.held),
        (lambda m: m.register_buffer("kept", torch.ones(1)), reassigned),
        (a_buffers_view, lambda m: m.kept.add_(1)[0] * m.held),
    ],
)
def test_a_kept_view_of_a_weight_is_refused(keep, use):
    with pytest.raises(InputError, match=r"(`held`|`kept`|a tensor) is kept between calls"):
        on_viewing(keep, use)


def test_a_view_that_is_taken_anew_never_used_or_constant_does_no_harm():
    plain = on_viewing(lambda m: None, lambda m: m.weight)
    np.testing.assert_allclose(on_viewing(lambda m: None, viewed_each_time), plain)
    np.testing.assert_allclose(on_viewing(lambda m: m.weight.data, lambda m: m.weight), plain)
    for keep in (a_buffers_view, beside_the_weight):
        np.testing.assert_allclose(on_viewing(keep, lambda m: m.held * m.weight), plain)


def test_a_loss_that_holds_a_view_of_an_original_is_told(caplog):
    view = (layer := unit()).weight.detach()[0]
    solve(Game(layer, torch.ones(1), loss=lambda m, y, _: m(y) * view), "gda", steps=2)
    assert "The loss uses the original of player 0's weight" in caplog.text


def averaging(model, y):
    with torch.no_grad():
        model.bias.lerp_(model.weight[0], 0.1)


def assigning(model, y):
    model.weight.data, y.data = model.weight.data.clamp(max=0.9), y.data.clamp(max=0.1)


@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.parametrize("edit", [averaging, assigning])
def test_a_loss_that_edits_a_parameter_and_a_metric_that_edits_its_argument(edit, seeds):
    def players():
        torch.manual_seed(0)
        (model := nn.Linear(1, 1)).bias.requires_grad_(False)
        return model, torch.zeros(1, requires_grad=True)

    def loss(model, y, _):
        edit(model, y)
        return (model.weight + model.bias).sum() * y.sum()

    model, y = players()
    for _ in range(12):
        slopes = torch.autograd.grad(loss(model, y, None), [model.weight, y])
        model.weight.data -= 0.3 * slopes[0]
        y.data += 0.3 * slopes[1]
    game = Game(*players(), loss=loss, metrics={"y": lambda model, y: y.sub_(1)})
    result = solve(game, "gda", Constant(0.3, 0.3), steps=12, seeds=seeds)
    right = [[model.weight.item(), y.item()]] * seeds
    np.testing.assert_allclose(result.points["last"], right, rtol=1e-5)


def seldom(change):
    class Rule(Optimizer):
        def step(self, state, oracle, sizes):
            x = state.x - sizes.eta * oracle(state.x)
            return State(x + (sizes.t == 12) * (change(x) - x))

    return Rule()


class UnitOutput(GDA):
    def outputs(self, state):
        return {"last": state.x / state.x.norm()}


class Shrinking:
    calls = 0

    def project(self, x):
        self.calls += 1
        return x.clamp(max=1 - 0.02 * self.calls)


@pytest.mark.parametrize(
    ("rule", "geometry"),
    [
        (seldom(nn.functional.normalize), None),
        (seldom(lambda x: x.roll(1)), None),
        (seldom(lambda x: nn.functional.layer_norm(x, x.shape)), None),
        (seldom(lambda x: x.softmax(1)), None),
        (UnitOutput(), None),
        (GDA(), Shrinking),
    ],
)
def test_what_mixes_the_seeds_between_two_checks_is_caught(rule, geometry):
    def run(**keys):
        game = Bilinear([[1.0]], start=[1.0, 1.0], sigma=0.5)
        game = Constrained(game, geometry()) if geometry else game
        return solve(game, rule, Constant(0.1, 0.1), steps=15, **keys).points["last"]

    np.testing.assert_allclose(run(seeds=3)[2:], run(seeds=1, seed=2), rtol=1e-10)


@pytest.mark.parametrize(
    "ask",
    [
        lambda oracle, x: oracle(x),
        lambda oracle, x: oracle.mean(x, 2),
        lambda oracle, x: oracle.whole(x),
        lambda oracle, x: oracle.vjp(x, oracle.draw(), torch.ones_like(x)),
    ],
)
def test_every_point_that_a_rule_asks_about_is_projected(ask):
    class Far(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * ask(oracle, state.x + 10))

    def loss(x, y, rows):
        return rows.mean() * (x**3 - y**3).sum() / 6

    game = Game(torch.zeros(1), torch.zeros(1), loss=loss, data=torch.ones(4), batch_size=2)
    boxed = Constrained(game, Box(-2, 2), Box(-2, 2))  # at the corner, V and Jᵀ·1 are both (2, 2)
    result = solve(boxed, Far(), Constant(0.1, 0.1), steps=1, seeds=2)
    np.testing.assert_allclose(result.points["last"], -0.2, rtol=1e-6)


class Positive:
    def __init__(self, own):
        self.own = own

    def project(self, x):
        return self.own(x).clamp_(min=0.1)

    def mirror(self, x, step):
        return self.own(x).mul_((-step).exp())


@pytest.mark.parametrize("method", ["mirror_prox", "bc_seg"])
@pytest.mark.parametrize("seeds", [1, 2])
def test_a_set_that_works_in_place_leaves_the_rules_points_alone(method, seeds):
    def run(own):
        game = Constrained(PLANE, Positive(own), Positive(own))
        return solve(game, method, Constant(0.5, 0.3), steps=12, seeds=seeds).curve()

    np.testing.assert_allclose(run(lambda x: x), run(torch.clone), rtol=1e-10)


@pytest.mark.parametrize("held_by", ["the class", "a closure"])
def test_a_budget_is_spent_after_the_cost_of_a_step_was_edited(held_by):
    class Rule(Optimizer):
        count = 4

        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * oracle.mean(state.x, min(self.count, most)))

    most = 4
    assert solve(PLANE, Rule(), Constant(0.1, 0.1), calls=40, seeds=1).steps[-1] == 10
    Rule.count, most = (2, 4) if held_by == "the class" else (4, 2)
    assert solve(PLANE, Rule(), Constant(0.1, 0.1), calls=40, seeds=1).steps[-1] == 20


@pytest.mark.parametrize(
    ("ask", "cost"),
    [
        (lambda oracle, x: oracle(torch.stack([x, 2 * x])), 2),
        (lambda oracle, x: oracle(torch.stack([x] * 4), player=0), 2),
        (lambda oracle, x: oracle(torch.cat([x, 2 * x], 1)).transpose(0, 1)[:, None], 2),
        (lambda oracle, x: oracle(x, torch.stack([oracle.draw() for _ in range(3)])), 3),
        (
            lambda oracle, x: oracle(x, torch.cat([oracle.draw()] * 3, 1)).transpose(0, 1)[:, None],
            3,
        ),
        (lambda oracle, x: oracle.mean(torch.stack([x, 2 * x]), 3), 6),
        (lambda oracle, x: oracle.mean(x, torch.tensor(2))[None], 2),
        (lambda oracle, x: oracle.vjp(x, oracle.draw(), torch.stack([x, 2 * x])), 2),
    ],
)
@pytest.mark.parametrize("seeds", [1, 3])
def test_a_stack_of_questions_costs_a_call_for_each(ask, cost, seeds):
    class Stacking(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * ask(oracle, state.x).mean(0))

    result = solve(PLANE, Stacking(), Constant(0.1, 0.1), calls=60, seeds=seeds)
    assert (result.steps[-1], result.oracle_calls + result.jacobian_products) == (60 // cost, 60)


def pair(x):
    return torch.stack([x, 2 * x])


@pytest.mark.parametrize(
    ("stacked", "apart"),
    [
        (lambda o, x, s, t: o(pair(x), s), lambda o, x, s, t: [o(x, s), o(2 * x, s)]),
        (lambda o, x, s, t: o(x, torch.stack([s, t])), lambda o, x, s, t: [o(x, s), o(x, t)]),
        (lambda o, x, s, t: o.whole(pair(x)), lambda o, x, s, t: [o.whole(x), o.whole(2 * x)]),
        (
            lambda o, x, s, t: o.vjp(x, torch.stack([s, t]), pair(x)),
            lambda o, x, s, t: [o.vjp(x, s, x), o.vjp(x, t, 2 * x)],
        ),
    ],
)
@pytest.mark.parametrize("kind", ["a game", "a formula"])
def test_a_stack_of_questions_gets_the_answers_that_each_gets_alone(stacked, apart, kind):
    def loss(x, y, rows):
        return rows.mean() * (x * y + x**3).sum()

    start, rows = torch.ones(1, dtype=torch.float64), torch.tensor([0.5, 1.5], dtype=torch.float64)
    game = Game(start, start.clone(), loss=loss, data=rows, batch_size=1)
    problem = game if kind == "a game" else FiniteSum(dim=2, components=2)

    def run(ask):
        class Rule(Optimizer):
            def step(self, state, oracle, sizes):
                first, second = ask(oracle, state.x, oracle.draw(), oracle.draw())
                return State(state.x - sizes.gamma * first - sizes.eta * second)

        return solve(problem, Rule(), Constant(0.03, 0.01), steps=6, seeds=2).points["last"]

    np.testing.assert_allclose(run(stacked), run(apart), rtol=1e-10)


@pytest.mark.parametrize("seeds", [1, 2])
def test_a_set_for_one_point_projects_each_of_a_stack_alone(seeds):
    class WholeNorm:
        def project(self, x):
            return x / (2 * x.norm()).clamp(min=1)

    def run(ask):
        class Rule(Optimizer):
            def step(self, state, oracle, sizes):
                return State(state.x - sizes.eta * sum(ask(oracle, state.x, oracle.draw())))

        game = Constrained(PLANE, WholeNorm(), WholeNorm())
        return solve(game, Rule(), Constant(0.1, 0.1), steps=6, seeds=seeds).points["last"]

    apart = run(lambda oracle, x, sample: [oracle(x, sample), oracle(2 * x, sample)])
    np.testing.assert_allclose(run(lambda oracle, x, sample: oracle(pair(x), sample)), apart)


@pytest.mark.parametrize("kind", ["a game", "a formula"])
def test_a_terms_index_is_read_as_python_reads_one(kind):
    def loss(x, y, rows):
        return rows.mean() * (x * y).sum()

    game = Game(torch.ones(1), torch.ones(1), loss=loss, data=torch.arange(1.0, 4), batch_size=1)
    problem = game if kind == "a game" else FiniteSum(dim=2, components=3)

    def run(index):
        class Rule(Optimizer):
            def step(self, state, oracle, sizes):
                return State(state.x - sizes.eta * oracle(state.x, oracle.term(index)))

        return solve(problem, Rule(), Constant(0.1, 0.1), calls=6, seeds=2).points["last"]

    np.testing.assert_array_equal(run(-1), run(torch.tensor([[2]])))
    with pytest.raises(IndexError, match="out of bounds"):
        run(3)


@pytest.mark.parametrize("count", [0, -1, 1.5])
def test_a_mean_needs_a_whole_count(count):
    class Rule(Optimizer):
        def step(self, state, oracle, sizes):
            return State(state.x - sizes.eta * oracle.mean(state.x, count))

    with pytest.raises(InputError, match=r"oracle\.mean: count"):
        solve(PLANE, Rule(), Constant(0.1, 0.1), calls=6)
