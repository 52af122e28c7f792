import json
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from saddlelab import InputError, Result, load_result
from saddlelab.results.atomic import atomic_path, write_json
from saddlelab.results.files import RESULT_FILES, save_failure, save_result, set_run_id

SAMPLE = Path(__file__).parents[1] / "data" / "formats" / "result-1"
KEYS = {
    *("format", "status", "config", "final", "diverged_seeds"),
    *("oracle_calls", "engine_seconds", "mlflow_run_id"),
}


def example(rows=3):
    """What the format-1 sample holds. Its names are out of alphabetical order on purpose."""
    values = np.array([[4.0, 2.0, 0.5], [4.0, 8.0, np.nan]])[:, :rows]
    return Result(
        status="diverged",
        seeds=[7, 3],
        steps=np.array([0, 1, 10])[:rows],
        calls=np.array([0, 2, 20])[:rows],
        curves={
            "last": {"residual": values * 3, "dist2": values},
            "base": {"dist2": values / 2},
        },
        points={
            "last": np.array([[0.5, -0.5], [np.nan, np.nan]]),
            "base": np.array([[0.5, 0.0], [np.nan, np.nan]], np.float32),
        },
        main_output="last",
        main_metric="dist2",
        diverged_seeds=[3],
        jacobian_products=5,
        engine_seconds=0.25,
        config={"problem": {"name": "planar"}, "optimizer": {"name": "og"}},
        notes={"γ": [1, None]},
    )


def assert_same(loaded, expected):
    for field in fields(Result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(expected, field.name))
    assert [(k, list(v)) for k, v in loaded.curves.items()] == [
        (k, list(v)) for k, v in expected.curves.items()
    ]
    assert [(k, x.dtype) for k, x in loaded.points.items()] == [
        (k, x.dtype) for k, x in expected.points.items()
    ]


def summary(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture
def saved(tmp_path):
    save_result(tmp_path, example(), "abc")
    return tmp_path


@pytest.mark.parametrize(
    "result",
    [example(), replace(example(1), points={}), replace(example(), points={"file": np.eye(2)})],
)
def test_round_trip(tmp_path, result):
    save_result(tmp_path / "job", result)
    assert {path.name for path in (tmp_path / "job").iterdir()} == set(RESULT_FILES)
    assert_same(load_result(tmp_path / "job"), result)
    assert_same(load_result(str(tmp_path / "job" / "result.json")), result)


def test_the_format_1_sample_opens_whole():
    assert_same(load_result(SAMPLE), example())


def test_other_tools_can_read_the_files(saved):
    assert summary(saved).keys() >= KEYS
    assert summary(saved)["final"]["last"]["dist2"] == {"mean": None, "std": None}
    table = pq.ParquetFile(saved / "curves.parquet").read()
    assert table.schema.metadata[b"saddlelab.format"] == b"1"
    assert table.column_names == ["seed", "step", "oracle_calls", "output", "metric", "value"]
    assert list(table.to_pylist()[10].values()) == [3, 1, 2, "last", "dist2", 8.0]
    with np.load(saved / "final.npz") as points:
        assert points["last"][0].tolist() == [0.5, -0.5]


def test_set_run_id_changes_nothing_else(saved):
    before = summary(saved)
    set_run_id(saved, "xyz")
    assert summary(saved) == before | {"mlflow_run_id": "xyz"}


def test_a_failure_has_every_key_and_gives_its_cause(tmp_path):
    save_failure(tmp_path, {"a": 1}, "out of memory")
    assert summary(tmp_path).keys() >= KEYS
    with pytest.raises(InputError, match=r"failed.*out of memory"):
        load_result(tmp_path)


@pytest.mark.parametrize("name", RESULT_FILES)
def test_a_damaged_or_missing_file_is_named(saved, name):
    path = saved / name
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=f"{name}: damaged"):
        load_result(saved)
    path.unlink()
    with pytest.raises(InputError, match=f"{name}: no such file"):
        load_result(saved)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "format 2.*Upgrade"),
        ({"format": None}, "not a saddlelab result"),
        ({"seeds": [1, 2]}, "not from the same run"),
        ({"steps": 99}, "not from the same run"),
        ({"config": 3}, "damaged"),
    ],
)
def test_a_wrong_summary_is_refused(saved, change, cause):
    write_json(saved / "result.json", summary(saved) | change)
    with pytest.raises(InputError, match=cause):
        load_result(saved)


def test_pickled_points_are_refused(saved):
    np.savez(saved / "final.npz", last=np.array([[{}], [{}]]))
    with pytest.raises(InputError, match=r"final\.npz.*pickle"):
        load_result(saved)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".txt")
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_json_is_strict_and_takes_numpy(tmp_path):
    write_json(tmp_path / "result.json", [np.float32("inf"), np.int64(2), (np.True_, np.nan)])
    assert summary(tmp_path) == [None, 2, [True, None]]


def test_results_and_figures_need_no_heavy_import(saved):
    script = (
        "import sys, pathlib, saddlelab.report.figure, saddlelab.results.files as r;"
        "folder = pathlib.Path(sys.argv[1]); r.save_result(folder, saddlelab.load_result(folder));"
        "print({'torch', 'pandas', 'hydra', 'mlflow', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, saved], text=True) == "set()\n"
