"""Users' matrices: singular, rectangular, shifted, unsolvable and malformed."""

import numpy as np
import pytest
import torch

from saddlelab import InputError, solve
from saddlelab.problems import Affine, Bilinear, GaussianGAN, Planar, Quartic

COUPLINGS = {
    "square": [[1.0, 0.3], [-0.2, 1.4]],
    "singular": [[1.0, 2.0], [0.5, 1.0]],
    "wide": [[1.0, 0.2, -0.4], [0.3, -1.1, 0.5]],
    "tall": [[1.0], [2.0], [-1.0]],
}


@pytest.mark.parametrize("kind", [Bilinear, Affine])
@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("shape", COUPLINGS)
def test_dist2_is_to_the_solution_set_and_the_run_gets_there(shape, shift, kind):
    coupling = np.array(COUPLINGS[shape])
    rows, columns = coupling.shape
    matrix = np.block(
        [[np.zeros((rows, rows)), coupling], [-coupling.T, np.zeros((columns, columns))]]
    )
    start, solution = np.random.default_rng(0).standard_normal((2, rows + columns))
    vector = -shift * matrix @ solution
    problem = kind(coupling if kind is Bilinear else matrix, vector, start=start, sigma=0)
    way = np.linalg.pinv(matrix, rcond=1e-12) @ (matrix @ start + vector)
    values = np.linalg.svd(matrix, compute_uv=False)

    result = solve(problem, steps=300, seeds=1)
    assert result.mean()[0] == pytest.approx(way @ way)
    assert result.mean()[-1] < 1e-12
    np.testing.assert_allclose(result.points["last"][0], start - way, atol=1e-6)
    assert problem.facts.beta == pytest.approx(values[0])
    assert problem.facts.tau == pytest.approx(values[values > 1e-12][-1])


def test_a_distant_solution_is_not_mistaken_for_divergence():
    result = solve(Affine(np.eye(2), [1e9, -1e9]), steps=100, seeds=1)
    assert result.status == "finished"
    np.testing.assert_allclose(result.points["last"][0], [-1e9, 1e9], rtol=0.1)


@pytest.mark.parametrize(("scale", "sigma"), [(0.01, 0.005), (1000, 0.5)])
def test_the_default_noise_shrinks_with_a_small_matrix(scale, sigma):
    assert Bilinear(scale * np.eye(2)).sampler.sigma == pytest.approx(sigma)


def test_monotonicity_is_recognised():
    assert Affine([[0, 1], [-1, 0]]).facts.monotone
    assert not Affine([[-0.1, 1], [-1, 0]]).facts.monotone


@pytest.mark.parametrize("kind", [Bilinear, Quartic, GaussianGAN])
def test_the_instance_follows_its_seed(kind):
    x = torch.ones_like(kind(dim=3).start)
    assert torch.equal(kind(dim=3, seed=1).field(x), kind(dim=3.0, seed=1.0).field(x))
    assert not torch.equal(kind(dim=3, seed=1).field(x), kind(dim=3, seed=2).field(x))


def test_a_whole_float_is_a_batch_size():
    runs = [solve(GaussianGAN(dim=3, batch=batch), steps=3, seeds=1) for batch in (2, 2.0)]
    np.testing.assert_array_equal(*(run.curve() for run in runs))


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (Affine, {"matrix": [[1, 1], [1, 1]], "vector": [1, -1]}, "vector: .*no solution"),
        (Bilinear, {"coupling": [[1, 0]], "vector": [0, 0, 1]}, "vector: .*no solution"),
        (Affine, {}, "matrix: give a file"),
        (Affine, {"matrix": [[1, 2, 3], [4, 5, 6]]}, "matrix: must be square"),
        (Affine, {"matrix": np.eye(2), "vector": [1, 2, 3]}, "vector: has 3 values"),
        (Bilinear, {"coupling": [[1, 2], [3]]}, "coupling: its rows differ"),
        (Bilinear, {"coupling": [[1, np.nan]]}, r"coupling: entry \(1, 2\) is nan"),
        (Bilinear, {"coupling": [[1j]]}, "coupling: must hold real"),
        (Bilinear, {"coupling": []}, "coupling: is empty"),
        (Bilinear, {"coupling": [1, 2]}, "coupling: must be a matrix"),
        (Bilinear, {"coupling": [[0, 0]]}, "coupling: every entry is zero"),
        (Bilinear, {"coupling": [[1e-200]], "sigma": 1}, "coupling: .*too small"),
        (Bilinear, {"coupling": np.ones((1, 5001)), "svd": True}, "coupling: .*over the limit"),
        (Bilinear, {"dim": 0}, "dim: must be at least 1"),
        (Bilinear, {"dim": 2.5}, "dim: must be a whole"),
        (Bilinear, {"dim": 10**6}, "dim: must be at most"),
        (Bilinear, {"seed": -1}, "seed: must be at least 0"),
        (Bilinear, {"dim": 2, "start": np.eye(2)}, "start: must be one row or column"),
        (Planar, {"sigma": -1}, "sigma: must be at least 0"),
        (Planar, {"sigma": 1e200}, "sigma: must be below"),
        (Planar, {"kappa": np.inf}, "kappa: must be a finite"),
        (Planar, {"noise": "gausian"}, "noise: .*Did you mean gaussian"),
        (Planar, {"df": 1}, "df: must be above 1"),
        (Quartic, {"dim": 2, "a1": np.eye(3)}, "a1: must be 2×2"),
        (Quartic, {"dim": 2, "b2": [[1, 1], [0, 1]]}, "b2: must be symmetric"),
        (GaussianGAN, {"covariance": [[1, 2], [2, 1]]}, "covariance: must be positive definite"),
        (GaussianGAN, {"batch": 0}, "batch: must be at least 1"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(kind, keys, message):
    with pytest.raises(InputError, match=rf"^problem\.{message}"):
        kind(**keys)
