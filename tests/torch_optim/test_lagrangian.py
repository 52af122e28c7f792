"""`Lagrangian` on problems with known answers, and on awkward batches."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn

from saddlelab import InputError
from saddlelab.torch_optim import Constraint, Lagrangian

NAN = torch.nan


class Fit:
    """A small regression, with a constraint of each kind."""

    def __init__(self, optimizer=torch.optim.SGD, **factors):
        torch.manual_seed(0)
        self.x, self.factors = torch.randn(64, 3).double(), factors
        self.model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        settings = {"eps": 1e-30} if optimizer is torch.optim.Adam else {}
        self.optimizer = optimizer(self.model.parameters(), 0.01, **settings)
        self.lagrangian = Lagrangian(self.model.parameters())

    def total(self, rows, kinds=("few", "many", "rows")):
        out, fixed = self.model(self.x[rows])[:, 0], self.model(self.x[:20])[:, 0]
        scaled = {
            "loss": (out - self.x[rows, 0]).square().mean(),
            "few": torch.stack([out.square().mean() - 0.1, fixed[1]]),
            "many": fixed.abs() - 0.3,
            "rows": out.abs() - 0.4,
            "level": out.mean() - 0.1,
        }
        scaled = {name: own * self.factors.get(name, 1) for name, own in scaled.items()}
        scaled["rows"] = Constraint(scaled["rows"], index=rows)
        return self.lagrangian(scaled["loss"], {k: scaled[k] for k in kinds}, scaled["level"])

    def run(self, steps, parts=1, **options):
        for step in steps:
            self.optimizer.zero_grad()
            for rows in (torch.arange(16) + 16 * (step % 4)).chunk(parts):
                (self.total(rows, **options) / parts).backward()
            self.optimizer.step()
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


def solved(terms, start, steps=600, optimizer=torch.optim.SGD, lr=0.02):
    x = torch.tensor(start, requires_grad=True)
    lagrangian, stepper = Lagrangian([x]), optimizer([x], lr)
    for _ in range(steps):
        stepper.zero_grad()
        lagrangian(*terms(x)).backward()
        stepper.step()
    return x.detach(), lagrangian


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [[0.0, 0.0], [3.0, 4.0], [1e-6, 0.0]])
def test_it_finds_the_nearest_point_of_a_ball_and_its_multiplier(start):
    def terms(x):
        return (x - torch.tensor([3.0, 4.0])).square().sum() / 2, {
            "ball": x.square().sum() - 1,
            "slack": x[0] - 10,
        }

    x, lagrangian = solved(terms, start, 1000)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=0.01)
    assert lagrangian.multipliers == pytest.approx({"ball": 2, "slack": 0}, abs=0.05)
    assert lagrangian.violations == pytest.approx({"ball": 0, "slack": 0}, abs=0.02)


def test_equalities_pull_both_ways_from_where_the_loss_is_flat():
    wanted = torch.tensor([1.0, -2.0])
    x, lagrangian = solved(lambda x: (x.square().sum() / 2, None, x - wanted), [0.0, 0.0], 1000)
    torch.testing.assert_close(x, wanted, atol=0.02, rtol=0)
    torch.testing.assert_close(lagrangian.multipliers["equalities"], -wanted, atol=0.1, rtol=0)


def test_the_multiplier_follows_the_value_and_the_weights_the_surrogate():
    levels = torch.linspace(0, 1, 101)

    def terms(x):
        share = (x > levels).float().mean() - 0.3
        return (x - 2).square().sum(), Constraint(share, surrogate=x.sum() + 50)

    assert solved(terms, [0.5])[0].item() == pytest.approx(0.3, abs=0.02)


def test_each_example_has_its_own_multiplier_even_if_drawn_twice():
    draws, ceilings = torch.Generator().manual_seed(0), torch.tensor([0.5, 2, 0.25, 3])

    def terms(x):
        rows = torch.randint(4, (6,), generator=draws)
        return (x - 1).square().mean(), Constraint((x - ceilings)[rows], index=rows)

    x, lagrangian = solved(terms, [0.0] * 4)
    torch.testing.assert_close(x, ceilings.clamp(max=1), atol=0.03, rtol=0)
    assert (lagrangian.multipliers["inequalities"] > 0).tolist() == [True, False, True, False]


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_no_units_matter(factor):
    one = {count: torch.tensor([factor] + [1] * (count - 1), dtype=float) for count in (2, 20)}
    expected = Fit(torch.optim.Adam).run(range(20))
    changes = {"loss": factor, "few": one[2], "many": one[20], "rows": factor, "level": factor}
    for name, change in changes.items():
        torch.testing.assert_close(Fit(torch.optim.Adam, **{name: change}).run(range(20)), expected)


def test_accumulated_calls_are_one_step():
    whole, parts = Fit(), Fit()
    for fit, count in ((whole, 1), (parts, 4)):
        fit.run(range(60), count, kinds=["few"])
    for name, multiplier in whole.lagrangian.multipliers.items():
        torch.testing.assert_close(parts.lagrangian.multipliers[name], multiplier, rtol=0.4, atol=0)
    assert parts.lagrangian.state_dict()["steps"] == 60


@pytest.mark.parametrize("stop", [0, 1, 17, 30])
def test_a_resumed_run_has_the_same_bits(stop):
    first, second, file = Fit(torch.optim.Adam), Fit(torch.optim.Adam), io.BytesIO()
    first.run(range(stop), 2)
    names = ("model", "optimizer", "lagrangian")
    saved = {name: copy.deepcopy(getattr(first, name).state_dict()) for name in names}
    torch.save(saved | {"lagrangian": first.lagrangian.state_dict()}, file)
    expected = first.run(range(stop, 70), 2)
    for name, state in torch.load(io.BytesIO(file.getvalue()), weights_only=True).items():
        getattr(second, name).load_state_dict(state)
    assert torch.equal(second.run(range(stop, 70), 2), expected)


def test_it_is_saved_with_a_model_that_holds_it_and_refuses_other_states():
    def holder(fit):
        return nn.ModuleDict({"model": fit.model, "lagrangian": fit.lagrangian})

    first, second = Fit(), Fit()
    first.run(range(5))
    assert len([*holder(first).parameters()]) == 4
    holder(second).load_state_dict(saved := holder(first).half().state_dict())
    torch.testing.assert_close(second.lagrangian.multipliers, first.lagrangian.multipliers)
    with pytest.raises(RuntimeError, match=r"Missing.*lagrangian"):
        holder(second).load_state_dict({k: v for k, v in saved.items() if "lagrangian" not in k})
    torch.testing.assert_close(second.lagrangian.multipliers, first.lagrangian.multipliers)
    for state, words in (
        (first.model.state_dict(), "Lagrangian did not save it"),
        (first.lagrangian.state_dict() | {"format_version": torch.tensor(2)}, "Upgrade"),
    ):
        with pytest.raises(InputError, match=words):
            second.lagrangian.load_state_dict(state)


def test_evaluating_changes_nothing_and_no_call_draws_or_leaves_a_gradient():
    fit = Fit()
    state = torch.get_rng_state()
    fit.total(torch.arange(8))
    assert torch.equal(state, torch.get_rng_state()) and fit.model[0].weight.grad is None
    fit.run(range(5))
    before = fit.lagrangian.state_dict()
    with torch.no_grad():
        quiet = fit.total(torch.arange(64))
    fit.lagrangian.eval()
    total = fit.total(torch.arange(64))
    assert total == quiet
    with pytest.warns(UserWarning, match=r"in eval\(\) mode"):
        total.backward()
    torch.testing.assert_close(fit.lagrangian.state_dict(), before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("bad", [NAN, torch.inf, -torch.inf, 1e30])
@pytest.mark.parametrize("indexed", [False, True])
def test_an_entry_that_is_no_number_sits_out(bad, indexed):
    x = torch.ones(2, requires_grad=True)
    lagrangian, index = Lagrangian([x]), [0, 1] if indexed else None
    for extra in (0, 0, bad):
        before = lagrangian.multipliers.get("inequalities")
        x.data += 0.1
        x.grad, value = None, x + torch.tensor([extra, 0])
        (total := lagrangian(-x.sum(), Constraint(value, index=index))).backward()
    after = lagrangian.multipliers["inequalities"]
    assert after[0] == before[0] > 0 and after[1] > before[1]
    assert total.isfinite() and x.grad[0] == -1 < x.grad[1]
    assert all(own.isfinite().all() for own in lagrangian.state_dict().values())


def test_an_empty_groups_nan_does_not_reach_the_weights():
    x = torch.ones(2, requires_grad=True)
    means = x.sum() * torch.tensor([1.0, 0]) / torch.tensor([1.0, 0])
    with pytest.warns(UserWarning, match="b: its NaN would reach the weights"):
        Lagrangian([x])(x.sum(), {"a": means[0], "b": means[1]}).backward()
    assert x.grad.tolist() == [1, 1]
    empty = {"rows": Constraint(x[:0], index=[]), "group": x[:0].mean(), "gone": torch.tensor(NAN)}
    assert Lagrangian([x])(x.sum(), empty) == 2


def test_a_nan_slope_at_the_start_does_not_reach_the_weights():
    with pytest.warns(UserWarning, match="NaN would reach"):
        x, _ = solved(lambda x: ((x - 2).square().sum(), x.square().sum().sqrt() - 1), [0.0])
    assert x.item() == pytest.approx(1, abs=0.01)


def test_a_constraint_that_is_never_finite_does_not_look_satisfied():
    with pytest.warns(UserWarning, match="not being enforced"):
        _, lagrangian = solved(lambda x: (x.square().sum(), x + torch.inf), [1.0], 200)
    assert lagrangian.violations["inequalities"].isnan().all()


def test_weights_that_stand_still_do_not_stop_the_multipliers():
    x, lagrangian = solved(
        lambda x: ((x - 1).square().sum(), 1e-3 * x - 1e-4), [1.0], 1000, lr=1e-30
    )
    assert x.item() == 1 and lagrangian.state_dict()["steps"] == 1000 - 255


def test_a_bound_that_tightens_after_the_loss_has_settled_is_met():
    calls = iter(range(10**6))

    def terms(x):
        return (x - 1).square().sum(), x.sum() - (10 if next(calls) < 700 else 1)

    assert solved(terms, [0.0] * 4, 1700)[0].sum().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("factors", [(1, 1e7), (1e-9, 1)])
def test_units_that_float16_cannot_hold_do_not_matter(factors):
    def multiplier(of_loss, of_bound):
        weight = torch.ones(1, 1, requires_grad=True)
        with torch.autocast("cpu", torch.half):
            out = (weight @ torch.ones(1, 1)).float().sum()
        (lagrangian := Lagrangian([weight]))(of_loss * (out - 3) ** 2, of_bound * out)
        return lagrangian.multipliers["inequalities"].item() * of_bound / of_loss

    assert 0 < multiplier(*factors) == pytest.approx(multiplier(1, 1), rel=0.01)


def test_weights_that_were_replaced_are_noticed():
    fit = Fit()
    fit.run(range(20))
    fit.model.load_state_dict(copy.deepcopy(fit.model.state_dict()), assign=True)
    with pytest.raises(InputError, match="if you replace them"):
        fit.run(range(260))


def test_one_wild_value_is_soon_forgotten():
    calls = iter(range(10**6))

    def terms(x):
        return (x - 2).square().sum(), x - 1 + 1e12 * (next(calls) == 20)

    assert solved(terms, [1.5])[0].item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("index", [None, [0, 1]])
def test_an_impossible_bound_is_named_once(index):
    def terms(x):
        values = torch.stack([x[0] - 5, x[1].square() + 1])
        return (x - 1).square().sum(), {"bound": Constraint(values, index=index)}

    with warnings.catch_warnings(record=True, action="always") as said:
        x, _ = solved(terms, [0.0, 0.0], 1000, torch.optim.Adam)
    assert [str(own.message)[:37] for own in said] == ["bound[1]: this bound looks impossible"]
    assert x.isfinite().all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda x: ({"g": x[:1]},), r"g: has the shape \[1\], but had \[2\]"),
        (lambda x: (None, {"g": x}), "another kind"),
        (lambda x: ({"g": Constraint(x, index=[0, 1])},), "another kind"),
        (lambda x: ({"g": x}, {"g": x}), "two constraints"),
        (lambda x: ({"g": (x > 0).float()},), "no gradient.*surrogate"),
        (lambda x: ({"g": 0.5},), "tensor, not float"),
        (lambda x: (Constraint(x, surrogate=x[0]),), "the surrogate has the shape"),
        (lambda x: (Constraint(x, index=[0]),), "one length"),
        (lambda x: (Constraint(x, index=[0, -1]),), "counted from 0"),
        (lambda x: (torch.ones((), requires_grad=True),), "does not depend on any"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_multipliers(given, words):
    x = torch.ones(2, requires_grad=True)
    (lagrangian := Lagrangian([x]))(x.sum(), {"g": x})
    before = lagrangian.multipliers["g"]
    with pytest.raises(InputError, match=words):
        lagrangian(x.sum(), *given(x))
    assert torch.equal(lagrangian.multipliers["g"], before)
