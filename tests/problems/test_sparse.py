"""Sparse matrices and operators give the dense numbers, and are never made dense."""

import json

import numpy as np
import pytest
import torch
from problems.small import GENTLE
from scipy import io, sparse
from scipy.sparse.linalg import LinearOperator

from saddlelab import InputError, solve
from saddlelab.problems import Affine, Bilinear, MatrixGame

RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(7, 7)) * (RANDOM.random((7, 7)) < 0.5)


def operator(matrix):
    def spoiling(x):  # as a user's function may
        image, x[:] = matrix @ x, np.nan
        return image

    return LinearOperator(matrix.shape, spoiling, matrix.T.dot, dtype=float)


FORMS = {
    "csc": sparse.csc_matrix,
    "coo, with repeats": lambda m: sparse.coo_array(
        (np.tile(m[m != 0] / 2, 2), np.tile(m.nonzero(), 2)), m.shape
    ),
    "torch": lambda m: torch.tensor(m).to_sparse(),
    "operator": operator,
}
GAMES = {
    "bilinear": (lambda form: Bilinear(form(DENSE[:, :4]), sigma=0.1), "shgd"),
    "affine": (lambda form: Affine(form(DENSE), DENSE[:, 0], sigma=0.1), "consensus"),
    "matrix_game": (lambda form: MatrixGame(form(DENSE[:4]), row_player="max"), "dseg"),
    "actions": (lambda form: MatrixGame(form(abs(DENSE[:4])), noise="actions"), "omwu"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("make", "method"), GAMES.values(), ids=GAMES)
def test_it_takes_the_steps_of_the_dense_matrix(make, method, form, caplog):
    game, dense = make(form), make(np.array)
    ours = solve(game, method, GENTLE, steps=8, seeds=3, compile=True)
    theirs = solve(dense, method, GENTLE, steps=8, seeds=3)
    np.testing.assert_allclose(ours.points["last"], theirs.points["last"], rtol=1e-10)
    np.testing.assert_allclose(ours.curve(), theirs.curve(ours.main_metric), rtol=1e-10)
    assert game.facts.beta == pytest.approx(dense.facts.beta)
    assert ours.notes["backend"] == "batched" and not caplog.text


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_norm_is_found_where_the_largest_values_crowd(scale):
    differences = sparse.diags_array([scale, -scale], offsets=[0, 1], shape=(20_000, 20_001))
    assert 0.998 < Bilinear(differences).facts.beta / (2 * scale) <= 1


def test_one_column_and_single_precision_will_do():
    game = Bilinear(sparse.csr_array([[3], [4]]), sigma=0)
    assert game.facts.beta == pytest.approx(5)
    assert solve(game, "pdhg", steps=100, seeds=2, dtype="float32").mean()[-1] < 1e-9


def test_an_svd_may_be_asked_for_or_spared():
    assert Bilinear(sparse.csr_array(DENSE), svd=True).facts.tau == Bilinear(DENSE).facts.tau
    assert Bilinear(np.ones((2, 6000))).main_metric == "field_norm2"
    with pytest.raises(InputError, match=r"no solution.*set svd to false"):
        Bilinear(np.ones((2, 1)), [1, 0, 0])
    assert Bilinear(np.ones((2, 1)), [1, 0, 0], svd=False).facts.tau is None


SAVERS = {
    "npz": sparse.save_npz,
    "mtx": io.mmwrite,
    "mat": lambda name, matrix: io.savemat(name, {"A": matrix}),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_large_file_stays_sparse_and_a_small_one_keeps_its_distance(bare_lab, suffix):
    large = sparse.diags_array(np.linspace(1, 2, 70_000)).tocsc()
    SAVERS[suffix](f"large.{suffix}", large)
    SAVERS[suffix](f"small.{suffix}", large[:3, :3])
    np.save("v.npy", np.ones(70_000))
    for keys, metric in (
        (f"large.{suffix} problem.vector=v.npy", "field_norm2"),
        (f"small.{suffix}", "dist2"),
        (f"small.{suffix} problem.svd=false", "field_norm2"),
    ):
        bare_lab(
            f"run problem=affine problem.matrix={keys} problem.sigma=0 optimizer=gda run.steps=99 "
            "run.seeds=1 run.record_every=99 tracking.enabled=false"
        )
        result = json.loads(max(bare_lab.home.glob("outputs/*/*/result.json")).read_text())
        assert result["main_metric"] == metric and result["final"]["last"][metric]["mean"] < 1e-9


def edge_forgotten(y):
    return np.r_[0, y[:-1] - y[1:], y[-1]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (
            LinearOperator((5, 5), np.diff, np.diff, dtype=float),
            "matvec must turn 5 numbers into 5",
        ),
        (LinearOperator((7, 7), DENSE.dot, dtype=float), "rmatvec must turn"),
        (LinearOperator((7, 7), DENSE.dot, DENSE.dot), "not the adjoint"),
        (LinearOperator((99_999, 100_000), np.diff, edge_forgotten), "not the adjoint"),
        (LinearOperator((3, 3), np.abs, np.abs), "not linear"),
        (LinearOperator((3, 3), np.fft.fft, np.fft.ifft), "real numbers"),
        (LinearOperator((3, 3), np.fft.fft, np.fft.ifft, dtype=float), "complex"),
        (sparse.csr_array([[0, 1], [0, 0], [0, np.nan]]), r"entry \(3, 2\) is nan"),
        (sparse.csr_array((9, 9)), "every entry is zero"),
    ],
)
def test_a_bad_operator_is_refused(matrix, message):
    with pytest.raises(InputError, match=f"problem.coupling: .*{message}"):
        Bilinear(matrix)


def test_what_needs_a_distance_is_refused():
    with pytest.raises(InputError, match=r"problem.kappa"):
        Affine(sparse.eye_array(3), kappa=0.1)
    with pytest.raises(InputError, match=r"exact does not apply.*SVD"):
        solve(Affine(sparse.eye_array(3)), mode="exact")
