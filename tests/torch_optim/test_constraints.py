"""Constraints on a group, and averaged weights."""

import io

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from saddlelab import InputError, solve
from saddlelab.problems import Bilinear, Box, Constrained, Simplex
from saddlelab.schedules import Power
from saddlelab.torch_optim import DSEG, OptimisticGradient, PowerLR

COUPLING, START = [[1.0, 0.3], [-0.2, 1.4]], [0.5, 0.2, 0.25, 0.75]


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.y = map(nn.Parameter, torch.tensor(START, dtype=torch.float64).split(2))

    def play(self, optimizer):
        optimizer.zero_grad()
        (self.x @ torch.tensor(COUPLING, dtype=torch.float64) @ self.y).backward()
        optimizer.step()

    def groups(self, first=None, second=None):
        return [
            {"params": [self.x], "constraint": first},
            {"params": [self.y], "constraint": second, "maximize": True},
        ]

    @property
    def point(self):
        return torch.cat([self.x, self.y]).tolist()


def engine(problem, steps, **settings):
    schedule = Power(0.5, 0.1, 0, 0, 0)
    result = solve(problem, "dseg", schedule, steps=steps, seeds=1, compile=False, **settings)
    return {name: pytest.approx(p[0].tolist(), abs=1e-12) for name, p in result.points.items()}


def test_both_half_steps_are_projected_as_in_the_engine():
    pair = Pair()
    optimizer = DSEG(pair.groups(("box", 0.1, 0.6), "simplex"), 0.1, 0.5)
    for _ in range(20):
        pair.play(optimizer)
    problem = Constrained(Bilinear(COUPLING, start=START, sigma=0.0), Box(0.1, 0.6), Simplex())
    assert pair.point == engine(problem, 10)["last"]


def test_the_average_of_the_leading_points_is_the_engines():
    pair = Pair()
    optimizer, average = DSEG(pair.groups(), 0.1, 0.5), AveragedModel(pair)
    for _ in range(20):
        pair.play(optimizer)
        if optimizer.at_leading_point:
            average.update_parameters(pair)
    problem = Bilinear(COUPLING, start=START, sigma=0.0)
    assert average.module.point == engine(problem, 10, output="average")["average"]


def test_a_loose_box_changes_nothing(game, method):
    boxed = game(method, constraint=("box", -100, 100))
    assert boxed.run(range(20)) == pytest.approx(game(method).run(range(20)), abs=1e-12)


def test_constrained_optimistic_steps_by_hand():
    x = torch.tensor([0.2], requires_grad=True)
    optimizer, seen = OptimisticGradient([x], 0.1, 0.5, constraint="nonnegative"), []
    for gradient in (-1.0, 2.0, 9.0, -1.0):
        x.grad = torch.tensor([gradient])
        optimizer.step()
        seen.append(x.item())
        with optimizer.residual():
            seen.append(x.item())
    # The residual starts at 0.2 − 0.5 and is projected; x is the projection of a step from it.
    assert seen == pytest.approx([0.5, 0, 0, 0, 0, 0, 0.6, 0.1], abs=1e-6)


def settle(optimizer, loss, check, steps):
    scheduler = PowerLR(optimizer, 0.7, 0.7, 9)  # Adam hovers as far off as its steps are long
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step()
        check()


def test_weights_on_a_simplex_reach_the_optimum(method):
    """Every gradient is positive, which Adam's usual scaling would turn into all ones."""
    losses = torch.tensor([[3.0, 2.6, 1.0], [2.0, 2.0, 2.3]])
    q = torch.full((2, 3), 1 / 3, requires_grad=True)

    def feasible():
        assert q.min() >= 0
        assert q.sum(1).tolist() == pytest.approx([1, 1], abs=1e-5)

    optimizer = method([q], 0.2, 0.3, maximize=True, constraint="simplex")
    settle(optimizer, lambda: (q * losses - q**2 / 2).sum(), feasible, 500)
    expected = torch.tensor([[0.7, 0.3, 0], [0.7 / 3, 0.7 / 3, 1.6 / 3]])
    torch.testing.assert_close(q.detach(), expected, atol=1e-3, rtol=0)


def test_multipliers_stay_non_negative_and_reach_theirs(method):
    x, multipliers = (torch.zeros(2, requires_grad=True) for _ in range(2))
    dual = {"params": [multipliers], "maximize": True, "constraint": "nonnegative"}

    def feasible():
        assert multipliers.min() >= 0

    def lagrangian():
        return (x - 3).square().sum() / 2 + multipliers @ (x - torch.tensor([1.0, 5.0]))

    settle(method([{"params": [x]}, dual], 0.2, 0.3), lagrangian, feasible, 800)
    assert torch.cat([x, multipliers]).tolist() == pytest.approx([1, 3, 2, 0], abs=0.03)


@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16])
def test_a_long_simplex_in_half_precision(kind):
    q = torch.full([1000], 1e-3, dtype=kind, requires_grad=True)
    q.grad = torch.linspace(0, 0.01, 1000).to(kind)
    DSEG([q], 0.1, constraint="simplex").step()
    assert q.double().sum().item() == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(("size", "gradient"), [(50_000, -1e-6), (3, -1e9)])
def test_the_sum_stays_1_under_tiny_and_huge_gradients(method, size, gradient):
    q = torch.full([size], 1 / size, requires_grad=True)
    optimizer = method([q], 0.1, constraint="simplex")
    for _ in range(4):
        q.grad = torch.full([size], gradient)
        optimizer.step()
        assert q.double().sum().item() == pytest.approx(1, abs=1e-3)


def test_a_saved_constraint_of_none_removes_no_constraint():
    optimizer = DSEG(Pair().groups(second="simplex"))
    optimizer.load_state_dict(DSEG(Pair().groups()).state_dict())
    assert [group["constraint"] for group in optimizer.param_groups] == [None, "simplex"]


def test_a_checkpoint_carries_the_constraint_and_an_older_one_leaves_it(game, method):
    boxed, free, file = game(method, constraint=["box", 0, 1]), game(method), io.BytesIO()
    boxed.optimizer.load_state_dict(free.optimizer.state_dict())
    torch.save(boxed.optimizer.state_dict(), file)
    file.seek(0)
    free.optimizer.load_state_dict(torch.load(file, weights_only=True))
    assert all(0 <= value <= 1 for value in free.run(range(2)))


@pytest.mark.parametrize(
    ("param", "message"),
    [
        (torch.ones(3, 1), r"last axis.*\(3, 1\)"),
        (torch.ones(()), "last axis"),
        (torch.ones(3) * 1j, "real parameters"),
    ],
)
def test_a_parameter_that_has_no_simplex_is_refused(param, message):
    optimizer = DSEG([torch.ones(1)])
    with pytest.raises(InputError, match=message):
        optimizer.add_param_group({"params": param, "constraint": "simplex"})
    assert len(optimizer.param_groups) == 1
