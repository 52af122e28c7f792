"""Closed forms against autograd."""

import numpy as np
import pytest
import torch
from problems.small import PROBLEMS, draw_samples, every_problem

from saddlelab.core.operator import Operator
from saddlelab.core.problem import measure
from saddlelab.core.registry import named_classes
from saddlelab.problems import GaussianGAN, Quadratic, Quartic


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def assert_close(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


def field_of(loss, x, minimiser_size):
    gradient = torch.autograd.functional.jacobian(
        lambda x: loss(x[:minimiser_size], x[minimiser_size:]), x
    )
    return torch.cat([gradient[:minimiser_size], -gradient[minimiser_size:]])


def test_the_shared_tests_cover_every_problem():
    neural = ("digits_gan", "ring_gan")  # these have tests of their own
    assert {*PROBLEMS, *neural} == named_classes("saddlelab.problems").keys()


@pytest.mark.parametrize("name", ["planar", "bilinear"])
def test_bilinear_field(name):
    game = PROBLEMS[name]
    x = normal(len(game.start))
    expected = field_of(lambda theta, phi: theta @ game.coupling @ phi, x, len(game.coupling))
    assert_close(game.field(x), expected)


def test_quartic_field():
    game, x = Quartic(coupling=normal(2, 3), shift=2), normal(5, seed=1)

    def loss(theta, phi):
        convex = (theta @ game.a2 @ theta) ** 2 / 4 + theta @ game.a1 @ theta / 2
        concave = (phi @ game.b2 @ phi) ** 2 / 4 + phi @ game.b1 @ phi / 2
        return convex + theta @ game.coupling @ phi - concave

    assert_close(game.field(x + game.solution), field_of(loss, x, 2))
    assert float(game.solution.norm()) == pytest.approx(2)
    assert float(measure(game, game.start)["dist2"]) == pytest.approx(2)
    simple, basis = game.diagonalised()
    assert_close(basis.turned_back(simple.field(basis.turned(x))), game.field(x))


def test_quadratic_has_the_condition_the_imbalance_and_the_distances_that_it_is_given():
    assert Quadratic(condition=30).facts.tau == pytest.approx(1 / 30)
    game = Quadratic(dim=3, curvature=0.5, imbalance=20, distance=4, seed=1)
    assert game.matrix.diagonal().tolist() == [0.5] * 3 + [0.025] * 3
    assert [game.start.norm(), game.solution.norm()] == pytest.approx([4, 4])
    assert game.facts.monotone and measure(game, game.start)["dist2"] > 1


def test_forsaken_field_and_solution():
    def loss(theta, phi):
        own, other = (z**2 / 4 - z**4 / 2 + z**6 / 6 for z in (theta, phi))
        return (theta * (phi - 0.45) + own - other).sum()

    game, x = PROBLEMS["forsaken"], normal(2)
    assert_close(game.field(x), field_of(loss, x, 1))
    assert game.field(game.solution).norm() < 1e-14


def test_gan_field_on_a_minibatch():
    game, x = GaussianGAN(dim=3), normal(18)
    data, latent = normal(5, 3, seed=1), normal(5, 3, seed=2)

    def loss(y, w):
        fake, critic = latent @ y.reshape(3, 3).T, w.reshape(3, 3)
        return ((data @ critic * data).sum() - (fake @ critic * fake).sum()) / 5

    sample = torch.stack([data.T @ data, latent.T @ latent]).flatten() / 5
    assert_close(game.sampled_field(x, sample), field_of(loss, x, 9))


@every_problem
def test_sampled_fields_average_to_the_field(problem):
    x = normal(len(problem.start))
    x = problem.domain.project(x / 10 + 0.5) if problem.name == "game_tree" else x
    fields = problem.sampled_field(x[None], torch.from_numpy(draw_samples(problem, 20_000)))
    error = fields.std(0) / len(fields) ** 0.5
    assert ((fields.mean(0) - problem.field(x)).abs() <= 4 * error + 1e-12).all()


@every_problem
def test_vjp_matches_autograd(problem):
    x, vector = normal(2, 3, len(problem.start)), normal(2, 3, len(problem.start), seed=1)
    sample = torch.from_numpy(draw_samples(problem, 3))[None]
    if problem.name == "game_tree":  # autograd cannot follow it, but it is linear
        expected = vector @ problem.field(torch.eye(x.shape[-1]).double()).T
    elif problem.facts.kappa and not problem.components:  # each term has its own Jacobian
        # The noise is an error in the field's value only: its level is not differentiated.
        expected = torch.autograd.functional.vjp(problem.field, x, vector)[1]
    else:
        expected = Operator.vjp(problem, x, sample, vector)
    assert_close(problem.vjp(x, sample, vector), expected)
