"""Payoff tables with `tol`, against HiGHS and against the table itself."""

import json

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from saddlelab import InputError, load, solve
from saddlelab.problems import GameTree, MatrixGame

SMALL = np.array([[5, -2, 1], [-3, 4, 0.0]])


def value_of(table):
    rows, columns = table.shape
    below, total = np.column_stack([table.T, -np.ones(columns)]), [[1.0] * rows + [0.0]]
    bounds = [(0, None)] * rows + [(None, None)]
    return linprog([0] * rows + [1], below, np.zeros(columns), total, [1], bounds).fun


def tables(random):
    normal, ties = random.standard_normal((130, 160)), random.integers(-1, 2, (30, 30))
    yield from (normal, normal[:1], normal[:40, :1], 0 * SMALL, np.sign(ties - ties.T))
    yield from (normal[random.integers(9, size=40), :20], normal[:, :3] @ normal[:3])
    yield from (normal[[0] * 6, :3], normal[:7, [0] * 3], normal[:5, :1] + normal[0, :4])
    yield np.where(normal[:12, :12] > 2, 1e6, normal[:12, :12])


def test_the_strategies_prove_bounds_that_hold_the_value():
    for table in tables(np.random.default_rng(0)):
        result = solve(MatrixGame(table, sigma=0), "auto", tol=1e-8, seeds=2)
        (x, y), (low, high) = result.solution(seed=1), result.bounds(seed=1)
        assert result.converged and result.oracle_calls < 200
        assert min(*x, *y) >= 0 and [x.sum(), y.sum()] == pytest.approx([1, 1], abs=1e-14)
        assert [low, high] == pytest.approx([(table @ y).min(), (x @ table).max()], abs=1e-9)
        assert high - low <= 1e-8 and low - 1e-8 <= value_of(table) <= high + 1e-8


@pytest.mark.parametrize("form", [csr_array, aslinearoperator])
def test_a_sparse_table_or_an_operator_is_finished_too(form):
    table = np.random.default_rng(1).standard_normal((40, 30)) + 1000
    result = solve(MatrixGame(form(table), row_player="max", sigma=0), "auto", tol=1e-9)
    assert result.converged and result.oracle_calls < 200
    assert result.bounds() == pytest.approx([-value_of(-table)] * 2, abs=1e-8)


@pytest.mark.parametrize(("dtype", "level"), [("float64", 1e9), ("float32", 1e4)])
@pytest.mark.parametrize("method", ["dseg", "omwu"])
def test_a_level_moves_only_the_value(method, dtype, level):
    near, far = (
        solve(MatrixGame(SMALL + own, sigma=0), method, steps=100, seeds=1, dtype=dtype)
        for own in (0, level)
    )
    np.testing.assert_allclose(far.points["average"], near.points["average"], atol=1e-5)
    assert far.mean()[-1] == pytest.approx(near.mean()[-1], abs=1e-5)
    assert np.subtract(far.bounds(), level) == pytest.approx(near.bounds(), abs=1e-5)
    assert far.mean("value")[-1] - level == pytest.approx(near.mean("value")[-1], abs=1e-3)


@pytest.mark.integration
def test_the_count_of_rows_is_of_those_played():
    game = MatrixGame(np.random.default_rng(2).standard_normal((60, 60)), sigma=0)
    exact = solve(game, "auto", tol=1e-10, seeds=1)
    played = np.count_nonzero(exact.solution()[0] > 1e-12)
    assert f", {played - 6} more (" in exact.notes["findings"].splitlines()[1]
    rough = solve(game, steps=1500, seeds=1).notes["findings"].splitlines()[1]
    assert abs(int(rough.split(" more (")[0].split()[-1]) + 6 - played) <= 3


def test_float32_says_that_rounding_is_in_the_way():
    result = solve(MatrixGame("random", sigma=0), "auto", tol=1e-12, dtype="float32")
    assert result.converged is False and "take dtype float64" in str(result)


def test_a_tree_stops_by_its_gap_with_bounds_around_its_value():
    result = solve(GameTree("kuhn_poker"), "dcfr", tol=1e-2, seeds=1)
    low, high = result.bounds()
    assert low < -1 / 18 < high and high - low == pytest.approx(result.mean()[-1])
    assert result.mean()[-1] <= 1e-2 < result.mean()[-2]
    with pytest.raises(InputError, match="tol is about the gap"):
        result.interval()


def test_the_command_labels_the_strategies_and_writes_only_if_asked(bare_lab):
    (bare_lab.home / "wins.csv").write_text(",p,q,r\nup,5,-2,1\ndown,-3,4,0\nbad,-4,-3,-1\n")
    said = bare_lab("solve wins.csv --row-player max")
    assert "Rows played (2 of 3)" in said and "bad" not in said and "0.571429     up" in said
    assert [path.name for path in bare_lab.home.iterdir()] == ["wins.csv"]
    data = json.loads(bare_lab("solve wins.csv --row-player max --json --out kept"))
    assert [own["action"] for own in data["rows"]] == ["up", "down", "bad"]
    assert data["bounds"] == pytest.approx([-value_of(-SMALL)] * 2)
    assert list(load("kept").bounds()) == data["bounds"]
    assert bare_lab.attempt("solve wins.csv --calls 5").code == 1
    assert "--tol: must be" in bare_lab.refusal("solve wins.csv --tol 0")
    noisy = bare_lab(
        "run problem=matrix_game problem.payoff=wins.csv run.steps=5 tracking.enabled=false"
    )
    assert "deviation of 0.9 was added" in noisy and "saddlelab solve" in noisy
