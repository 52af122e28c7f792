"""`saddlelab run`, for one job and for a grid."""

import inspect
import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from lab import SMALL

import saddlelab
from saddlelab.core.registry import find_class, named_classes
from saddlelab.lab.catalogue import GROUPS, read_yaml, shipped
from saddlelab.problems import Bilinear


def test_a_run_leaves_its_files_and_one_mlflow_run(lab):
    text = lab(f"run {SMALL} optimizer=og")
    summary, (run,) = lab.summary(), lab.runs()
    final = summary["final"]["residual"]["dist2"]["mean"]
    assert f"{final:.3g}" in text
    assert (summary["status"], summary["mlflow_run_id"]) == ("finished", run.info.run_id)
    assert (run.info.run_name, run.info.status) == ("og on bilinear", "FINISHED")
    assert run.data.params["optimizer"] == "og"
    assert run.data.params["schedule.gamma1"] == "0.5"
    assert run.data.metrics["final_dist2"] == run.data.metrics["dist2"] == final
    assert {"optimistic/dist2", "dist2_std", "slope"} <= set(run.data.metrics)
    assert len(lab.client().get_metric_history(run.info.run_id, "dist2")) >= 200
    stored = {file.path for file in lab.client().list_artifacts(run.info.run_id)}
    assert stored == {"result.json", "curves.parquet", "final.npz"}


def test_the_command_gives_the_numbers_of_solve_every_time(bare_lab):
    expected = saddlelab.solve(Bilinear(dim=3), steps=200, seeds=3)
    for _ in range(2):
        bare_lab(f"run {SMALL} tracking.enabled=false")
        result = saddlelab.load_result(bare_lab.latest("outputs"))
        np.testing.assert_array_equal(result.curve(), expected.curve())
    assert not (bare_lab.home / "mlflow.db").exists()


def test_a_grid_is_one_parent_with_named_children_and_a_figure(lab, figures):
    lab(f"run -m {SMALL} optimizer=dseg,og schedule.eta1=0.05,0.1")
    (parent,) = lab.parents()
    names = [run.info.run_name for run in lab.children()]
    assert names == ["dseg eta1=0.05", "dseg eta1=0.1", "og eta1=0.05", "og eta1=0.1"]
    assert {run.data.tags["mlflow.parentRunId"] for run in lab.children()} == {parent.info.run_id}
    assert {run.info.status for run in lab.runs()} == {"FINISHED"}
    figures = {file.path for file in lab.client().list_artifacts(parent.info.run_id)}
    assert figures == {"comparison.png", "comparison.pdf"}
    record = yaml.safe_load((lab.latest() / "1/.hydra/config.yaml").read_text())
    assert record["schedule"]["eta1"] == 0.1


def test_a_seed_is_the_same_alone_and_in_a_batched_multirun(bare_lab):
    bare_lab(f"run -m {SMALL} optimizer=anchored optimizer.gamma=1,2,3 tracking.enabled=false")
    results = bare_lab.results()
    assert len({result.engine_seconds for result in results}) == 1, "they ran as one batch"
    bare_lab(
        "run problem.dim=3 run.steps=200 run.seeds=1 run.seed=2 optimizer=anchored "
        "optimizer.gamma=2 tracking.enabled=false"
    )
    alone = saddlelab.load_result(bare_lab.latest("outputs"))
    np.testing.assert_allclose(alone.curve()[0], results[1].curve()[2], rtol=1e-9)


@pytest.mark.parametrize("scale", [0.01, 1000])
def test_a_users_matrix_converges_with_no_other_setting(lab, scale):
    matrix = scale * (np.eye(4) + 0.2 * np.random.default_rng(0).standard_normal((4, 4)))
    np.savetxt(lab.home / "mon jeu (é).csv", matrix, delimiter=",")
    lab("run problem=bilinear 'problem.coupling=mon jeu (é).csv'")
    result = saddlelab.load_result(lab.latest("outputs"))
    assert result.mean()[-1] < 1e-3 * result.mean()[0]
    assert len(lab.runs()[0].data.tags["sha256.problem.coupling"]) == 64


def test_divergence_keeps_the_curve_and_logs_no_huge_number(lab):
    text = lab(f"run {SMALL} optimizer=gda schedule=constant schedule.eta1=10")
    assert "diverged" in text
    assert lab.summary()["status"] == "diverged"
    assert lab.summary()["final"]["last"]["dist2"]["mean"] is None
    (run,) = lab.runs()
    history = [m.value for m in lab.client().get_metric_history(run.info.run_id, "dist2")]
    assert len(history) > 2
    assert max(history + list(run.data.metrics.values())) < 1e30
    assert "final_dist2" not in run.data.metrics


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("problem.sigmaa=1", "Did you mean problem.sigma"),
        ("steps=10", "run.steps"),
        ("optimizer.gamma=2", "optimizer=anchored"),
        ("+problem.colour=red", "problem.colour: unknown key"),
        ("+extra=1", "extra: unknown key"),
        ("optimizer=dsge", "Did you mean dseg"),
        ("run.steps=1.5", "run.steps: must"),
        ("run.steps=many", "run.steps: must"),
        ("run.seeds=true", "run.seeds: cannot be true"),
        ("run.seeds=1e9", "GB"),
        ("run.device=abacus", "run.device"),
        ("schedule.eta1=-1", "schedule.eta1: must be above 0"),
        ("problem.coupling=absent.csv", "problem.coupling: absent.csv was not found"),
        ("problem.coupling=[[1,2],[3]]", "rows differ in length"),
        ("tracking.uri=./mlruns", "sqlite:///mlflow.db"),
        ("optimizer=dseg,og", "multirun"),
        ("-m schedule.eta1='interval(0,1)'", "hydra/sweeper=optuna"),
    ],
)
def test_bad_input_is_refused_before_any_run(bare_lab, overrides, words):
    assert words in bare_lab.refusal(f"run {overrides}")
    assert not (bare_lab.home / "mlflow.db").exists()


def test_every_invalid_job_of_a_grid_is_named(bare_lab):
    text = bare_lab.refusal(f"run -m {SMALL} problem.sigma=-1,0.5,-2")
    assert "problem.sigma=-1" in text
    assert "problem.sigma=-2" in text
    assert "problem.sigma=0.5" not in text


def test_a_sweep_runs_from_a_path_with_cases(bare_lab):
    sweep = {
        "defaults": [{"override /problem": "planar"}],
        "hydra": {
            "sweeper": {
                "params": {"problem.sigma": "0.1,0.2"},
                "cases": [["optimizer=eg"], ["optimizer=dseg", "schedule.eta1=0.3"]],
            }
        },
    }
    (bare_lab.home / "my grid.yaml").write_text(yaml.safe_dump(sweep), encoding="utf-8-sig")
    bare_lab("sweep 'my grid.yaml' run.steps=50 tracking.enabled=false")
    configs = [result.config for result in bare_lab.results()]
    assert [(c["optimizer"]["name"], c["problem"]["sigma"]) for c in configs] == [
        ("eg", 0.1),
        ("eg", 0.2),
        ("dseg", 0.1),
        ("dseg", 0.2),
    ]


def test_the_papers_comparison_has_its_values(bare_lab):
    bare_lab("sweep compare_bilinear run.steps=1e4 tracking.enabled=false")
    finals = {r.config["optimizer"]["name"]: r.mean()[-1] for r in bare_lab.results()}
    assert finals == pytest.approx({"dseg": 4.4e-3, "shgd": 1.44e-3, "anchored": 8.8e-2}, rel=0.2)


@pytest.mark.parametrize("group", GROUPS)
def test_each_class_has_a_config_with_its_own_defaults(group):
    assert set(named_classes(f"saddlelab.{group}s")) == set(shipped(group)) - {"custom"}
    for name in named_classes(f"saddlelab.{group}s"):
        content = read_yaml(shipped(group)[name])
        keys = {k: v for k, v in content.get(group, content).items() if k not in ("name", "search")}
        parameters = dict(inspect.signature(kind := find_class(group, name)).parameters)
        if parameters.pop("settings", None):  # which it hands on to its base
            parameters = dict(inspect.signature(kind.__base__).parameters) | parameters
            keys = {"group": None, "sees_group": False} | keys  # auc has no groups
        defaults = {key: parameter.default for key, parameter in parameters.items()}
        assert {key: keys[key] for key in defaults} == json.loads(json.dumps(defaults)), name


@pytest.mark.parametrize("command", ["--help", "list", "run --help", "run -m run.step=1"])
def test_quick_answers_load_neither_torch_nor_mlflow(tmp_path, command):
    process = [sys.executable, "-X", "importtime", "-m", "saddlelab", *command.split()]
    done = subprocess.run(process, cwd=tmp_path, capture_output=True, text=True, check=False)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "saddlelab.cli" in imported
    assert not imported & {"torch", "mlflow"}
    assert "Traceback" not in done.stderr
    assert (done.returncode != 0) == ("run.step=" in command)


def test_a_sweep_too_large_for_memory_is_split(bare_lab, monkeypatch):
    from saddlelab.engine import memory

    command = f"run -m {SMALL} schedule.eta1=0.1,0.2,0.3 tracking.enabled=false run.force=true"
    bare_lab(command)
    together = bare_lab.results()
    monkeypatch.setattr(memory, "_CURVE_BYTES", memory.available_bytes("cpu") // 8)
    bare_lab(command)
    assert len({result.engine_seconds for result in bare_lab.results()}) == 3
    for split, whole in zip(bare_lab.results(), together, strict=True):
        np.testing.assert_allclose(split.curve(), whole.curve(), rtol=1e-9)
