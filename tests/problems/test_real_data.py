"""The problems that take a table."""

import numpy as np
import pytest
import torch
from problems.small import draw_samples
from scipy import optimize
from sklearn.datasets import load_breast_cancer

from saddlelab import solve
from saddlelab.core.errors import InputError
from saddlelab.core.problem import measure
from saddlelab.problems import GaussianGAN, RobustLogistic

TABLE = {"a": [1.0, 2, 4], "b": [0, 1, 0], "kind": ["ill", "well", "ill"]}


@pytest.fixture(scope="module")
def scipy_saddle():
    """The outer minimum of the inner maximum, from the loss alone."""
    x, y = load_breast_cancer(return_X_y=True)
    x, y = (x - x.mean(0)) / x.std(0), 1 - 2 * y  # malignant, coded 0, is the positive class

    def worst(w):
        margins, size = y * (x @ w[:-1] + w[-1]), np.linalg.norm(w[:-1])
        return optimize.minimize_scalar(
            lambda radius: 0.75 / 2 * radius**2 - np.logaddexp(0, radius * size - margins).mean(),
            bracket=(0, 1),
        )

    w = optimize.minimize(lambda w: 0.1 / 2 * w @ w - worst(w).fun, np.full(31, 0.1), tol=1e-7).x
    return np.concatenate([w, worst(w).x * w[:-1] / np.linalg.norm(w[:-1])])


@pytest.mark.parametrize(("batch", "steps", "tolerance"), [(None, 2000, 1e-5), (32, 20_000, 1e-2)])
def test_dseg_reaches_scipys_saddle_point(scipy_saddle, batch, steps, tolerance):
    (point,) = solve(RobustLogistic(batch=batch), steps=steps, seeds=1).points["last"]
    assert np.linalg.norm(point - scipy_saddle) < tolerance
    assert np.linalg.norm(scipy_saddle[31:]) > 0.15  # the attack matters


def test_logistic_metrics():
    game = RobustLogistic({"a": [-1, -1, 1, 1], "y": [0, 0, 0, 1]})
    metrics = measure(game, torch.tensor([2.0, 0, 0.25], dtype=torch.float64))
    assert metrics["error_rate"] == 0.25
    assert metrics["loss"] == pytest.approx(np.logaddexp(0, [-1.5, -1.5, 2.5, -1.5]).mean())


def test_positive_picks_one_class_by_name_or_number():
    assert (RobustLogistic("iris", positive="setosa").rows[:, -1] > 0).sum() == 50
    assert (RobustLogistic("digits", positive=3).rows[:, -1] > 0).sum() == 183


def test_a_data_frame_is_a_table():
    frame = pytest.importorskip("pandas").DataFrame(TABLE)
    assert RobustLogistic(frame).rows.equal(RobustLogistic(TABLE).rows)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"a": [1, np.nan, 2]}, {}, "data: column 'a', data row 2 is empty"),
        ({"a": ["1,5", "2", "low"]}, {}, "data: column 'a', data row 3 is 'low'"),
        ({"kind": ["ill", "", "well"]}, {}, "data: column 'kind', data row 2 is empty"),
        ({"b": [1, 2]}, {}, "data: column 'b' has 2 rows"),
        ({}, {"target": "kinds"}, "target: .*Did you mean kind"),
        ({"kind": ["ill"] * 3}, {}, "target: .*only one class"),
        ({"kind": ["ill", "Ill", "well"]}, {}, "target: .*one way"),
        ({"kind": [1, 2, 3]}, {}, "positive: .*3 classes"),
        ({}, {"positive": "wel"}, "positive: .*Did you mean well"),
    ],
)
def test_faults_name_their_place(changes, settings, message):
    with pytest.raises(InputError, match=rf"^problem\.{message}"):
        RobustLogistic(TABLE | changes, **settings)


def test_gan_leaves_out_constant_and_collinear_columns():
    game = GaussianGAN(data={"c": [0.1] * 3, **TABLE, "sum": [1, 3, 4]}, target="kind")
    assert game.kept == [1, 2]
    np.testing.assert_allclose(game.covariance, np.corrcoef(TABLE["a"], TABLE["b"]))


def test_gan_samples_are_real_rows_and_do_not_depend_on_the_block():
    game = GaussianGAN(data=TABLE, target="kind", batch=1)
    samples = draw_samples(game, 4000)
    assert len(np.unique(samples[:, :4], axis=0)) == 3
    expected = np.stack([game.covariance, np.eye(2)]).ravel()
    np.testing.assert_allclose(samples.mean(0), expected, atol=0.1)
    generators, blocks = np.random.default_rng(0).spawn(3), np.empty((2, 3, 8))
    for block in blocks:
        game.sampler.fill(generators, block)
    np.testing.assert_array_equal(blocks.reshape(6, 8), samples[:6])


@pytest.mark.parametrize(
    ("name", "steps", "fall"),
    [
        ("iris", 20_000, 300),
        pytest.param("wine", 10_000, 300, marks=pytest.mark.integration),
        ("breast_cancer", 1000, 10),
    ],
)
def test_gan_learns_a_table_untuned(name, steps, fall):
    curve = solve(GaussianGAN(data=name), steps=steps, seeds=1).curve("field_norm2").ravel()
    assert curve[-1] < curve[0] / fall
