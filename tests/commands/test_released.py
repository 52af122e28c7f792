"""What users wrote for a release, and what that release stored for them, still works."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import optuna
import pytest
import yaml
from lab import SMALL

import saddlelab

pytestmark = pytest.mark.integration
RELEASES, ROOT = ["9868a3e", "92a5028"], Path(__file__).parents[2]
SEARCH = f"sweep tune_og {SMALL} hydra.sweeper.study_name=kept"
PROGRAM = """
import saddlelab, torch
from saddlelab import optimizers, problems, schedules, theory, torch_optim
from saddlelab.cli import main
from saddlelab.schedules import Power, Stepsizes

class Mine(optimizers.EG):
    name = "mine"

game = saddlelab.Game(torch.ones(2), torch.ones(2), loss=lambda x, y, batch: x @ y)
for problem in (problems.Bilinear(dim=3), "quartic", game):
    for method in ("dseg", Mine(), optimizers.Lookahead("eg")):
        result = saddlelab.solve(problem, method, steps=30, seeds=2)
        assert isinstance(result, saddlelab.Result)
        print(f"{result.mean()[-1]:.4g}", result.config["schedule"]["gamma1"], result.oracle_calls)
"""
# With `save`, it stores each optimizer in three ways and prints how the run goes on.
TORCH_LOOP = """
import sys, torch, torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_optimizer_state_dict
from saddlelab import torch_optim

def build(name):
    torch.manual_seed(0)
    model = torch.nn.Linear(2, 2)
    groups = [{"params": [model.weight]}, {"params": [model.bias], "maximize": True}]
    optimizer = getattr(torch_optim, name)(groups, 0.1, 0.3, weight_decay=0.1)
    return model, optimizer, torch_optim.PowerLR(optimizer, 0.2, 0.7, 9)

def run(model, optimizer, scheduler):
    for _ in range(5):
        optimizer.step(lambda: (model.zero_grad(), model(torch.ones(2)).sin().sum().backward()))
        scheduler.step()
    return [param.tolist() for param in model.parameters()]

for name in ("DSEG", "ExtraAdam", "OptimisticGradient", "OptimisticAdam"):
    print(run(*(parts := build(name))))
    if "save" in sys.argv:
        torch.save([part.state_dict() for part in parts], f"{name}.pt")
        torch.save(parts[:2], f"{name}.pickle")
        dcp.save(get_state_dict(*parts[:2])[1], checkpoint_id=name)
        print(*[run(*parts)] * 3)
        continue
    plain, sharded, saved = build(name), build(name), torch.load(f"{name}.pt")
    for part, state in zip(plain, saved):
        part.load_state_dict(state)
    dcp.load(state := get_state_dict(*sharded[:2])[1], checkpoint_id=name)
    set_optimizer_state_dict(*sharded[:2], state)
    sharded[0].load_state_dict(saved[0])
    sharded[2].load_state_dict(saved[2])
    model, optimizer = torch.load(f"{name}.pickle", weights_only=False)
    pickled = model, optimizer, torch_optim.PowerLR(optimizer, 0.2, 0.7, 9, last_epoch=4)
    print(run(*plain), run(*sharded), run(*pickled))
"""
# Each public name and method, with its parameters and their defaults.
SIGNATURES = """
import inspect, json, saddlelab
from importlib import import_module

found = {name: getattr(saddlelab, name) for name in saddlelab.__all__}
for package in ("theory", "torch_optim", "problems", "optimizers", "schedules"):
    module = import_module(f"saddlelab.{package}")
    names = getattr(module, "__all__", [])
    if package in ("problems", "optimizers", "schedules"):
        try:
            from saddlelab.registry import named_classes
        except ImportError:
            from saddlelab.core.registry import named_classes
        names = [*names, *(kind.__name__ for kind in named_classes(module.__name__).values())]
    found |= {f"{package}.{name}": getattr(module, name) for name in names}
for name in {"Result", "Comparison", "Tuning", "Leaderboard"} & found.keys():
    found |= {f"{name}.{k}": v for k, v in inspect.getmembers(found[name]) if k[0] != "_"}

def parameters(function):
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    shown = {p.name: "required" if p.default is p.empty else repr(p.default) for p in given}
    return [[p.name, p.kind.name, shown[p.name].partition(" at 0x")[0]] for p in given]

print(json.dumps({name: parameters(value) for name, value in found.items()}))
"""
# With `save`, it makes and pickles what a user may have kept. Then it says what the pickle holds.
PICKLES = """
import pickle, sys, saddlelab
from saddlelab import optimizers, problems, schedules

if "save" in sys.argv:
    open("table.csv", "w").write("a,b\\n1,2\\n3,4\\n")
    task = saddlelab.solve("auc", steps=10, seeds=1)
    task.save("task")
    kept = [
        task, task.model(), saddlelab.compare("planar", ["og"], steps=10),
        saddlelab.tune("planar", trials=2, steps=10), saddlelab.read_table("table.csv"),
        problems.Box(-1, 1), problems.Simplex(), optimizers.Lookahead("eg"), schedules.Power(0.3),
        schedules.Auto(eta1=0.1), saddlelab.Metric(abs, higher_is_better=True),
        saddlelab.InputError("bad"),
    ]
    pickle.dump(kept, open("kept.pickle", "wb"))
task, model, grid, search, table, box, simplex, rule, *powers, metric, error = pickle.load(
    open("kept.pickle", "rb")
)
print(task.final, grid["og"].final, search.best_params, list(table), metric.function, error)
print(saddlelab.load(task.save("again")).final, len(saddlelab.load(grid.save("grid"))))
print(vars(model).keys() == vars(saddlelab.load("task").model()).keys(), task.to_frame().shape)
for schedule in (*powers, search.best[1]):
    problem = problems.Constrained(problems.Bilinear(dim=2), box, simplex)
    print(f"{saddlelab.solve(problem, rule, schedule, steps=10, seeds=1).mean()[-1]:.6g}")
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Its source, with its entry points beside it as an installation would have them."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.check_output(
        ["git", "archive", request.param, "src", "pyproject.toml"], cwd=ROOT
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    plugins = tomllib.loads((folder / "pyproject.toml").read_text())["project"]["entry-points"]
    (metadata := folder / "src" / "released-0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: released\nVersion: 0\n")
    lines = [f"{name} = {target}" for name, target in plugins["hydra.plugins"].items()]
    (metadata / "entry_points.txt").write_text("\n".join(["[hydra.plugins]", *lines]))
    return folder / "src"


def python(*words, source=None):
    env = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    return subprocess.check_output([sys.executable, *words], env=env, text=True)


def test_a_program_prints_the_same(release):
    assert python("-c", PROGRAM) == python("-c", PROGRAM, source=release)


def test_every_name_is_there_and_takes_the_same_arguments(release):
    before, now = (json.loads(python("-c", SIGNATURES, source=s)) for s in (release, None))
    assert len(before) > 50
    assert before.keys() <= now.keys()
    changed = {}
    for name, parameters in before.items():
        # One that was required may have gained a default.
        required = {key for key, _, default in parameters if default == "required"}
        present = [[key, kind, "required" if key in required else d] for key, kind, d in now[name]]
        by_place = [own for own in parameters if own[1] == "POSITIONAL_OR_KEYWORD"]
        lost = [own for own in parameters if own not in present]
        if lost or present[: len(by_place)] != by_place:
            changed[name] = lost
    # Its default is now where the problem's tensors are: the CPU, unless the user has moved them.
    assert changed == {"solve": [["device", "KEYWORD_ONLY", "'cpu'"]]}


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
def test_its_pickles_and_models_load(release, bare_lab):
    assert python("-c", PICKLES, "save", source=release) == python("-c", PICKLES)


def test_its_torch_optimizers_step_alike_and_their_checkpoints_go_on(release, bare_lab):
    assert python("-c", TORCH_LOOP, "save", source=release) == python("-c", TORCH_LOOP)


def test_its_store_study_and_best_config_open_and_go_on(release, bare_lab):
    for command in (
        f"{SEARCH} hydra.sweeper.n_trials=4 hydra.sweep.dir=search",
        "leaderboard problem=planar optimizer=dseg,og run.calls=50 hydra.sweeper.n_trials=2",
    ):
        python("-m", "saddlelab", *command.split(), source=release)
    assert "repeated" not in (text := bare_lab("report"))
    assert "Reported 4 runs" in text
    summary = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    search, board = saddlelab.load("tune_og"), saddlelab.load("leaderboard")
    assert search.best_params == summary["best_params"]
    np.testing.assert_array_equal(search.winner.curve(), saddlelab.load("search/winner").curve())
    assert sorted(board.to_frame()["rank"]) == [1, 2]
    for loaded in (search, board):
        assert "<table" in saddlelab.load(loaded.save("again"))._repr_html_()

    bare_lab("sweep search/best_config.yaml")
    best = saddlelab.load_result(f"search/{summary['best_trial']}")
    np.testing.assert_allclose(bare_lab.results()[0].curve(), best.curve(), rtol=1e-9)

    study = optuna.load_study(study_name="kept", storage="sqlite:///optuna.db")
    before = study.trials
    bare_lab(f"{SEARCH} hydra.sweeper.n_trials=7")
    assert (len(study.trials), study.trials[:4]) == (7, before)


def test_its_study_on_a_users_matrix_goes_on_from_the_theorems_stepsizes(release, bare_lab):
    search = "sweep tune problem.coupling=[[1,0],[0,0.01]] run.steps=200 hydra.sweeper.study_name=a"
    python("-m", "saddlelab", *search.split(), "hydra.sweeper.n_trials=3", source=release)
    bare_lab(f"{search} hydra.sweeper.n_trials=5")
    trials = optuna.load_study(study_name="a", storage="sqlite:///optuna.db").trials
    assert [trial.distributions for trial in trials] == [trials[0].distributions] * 5
    assert "cannot be compared" in bare_lab.refusal(f"{search} run.seeds=2")


@pytest.mark.parametrize(
    ("command", "choice", "trace"),
    [
        (f"run -m {SMALL} optimizer=dseg,og", "sweeper=old_basic", "multirun/*/*/1/result.json"),
        (f"sweep tune {SMALL}", "sweeper=old_optuna", "multirun/*/*/best_config.yaml"),
        (
            "leaderboard problem=planar optimizer=og run.calls=40",
            "sweeper=old_leaderboard",
            "*/summary.md",
        ),
    ],
)
@pytest.mark.parametrize("release", RELEASES[:1], indirect=True)  # the later ones have ours
def test_its_plugin_targets_work(release, bare_lab, command, choice, trace):
    shutil.copytree(release / "saddlelab/conf/hydra", "conf/hydra")
    for file in Path("conf/hydra").glob("*/*.yaml"):
        assert "saddlelab.experiment." in file.read_text()
        file.rename(file.with_name(f"old_{file.name}"))
    trials = "" if "basic" in choice else "hydra.sweeper.n_trials=2"
    bare_lab(
        f"{command} --config-dir conf hydra/{choice} hydra/launcher=old_batched {trials} "
        "tracking.enabled=false"
    )
    assert list(bare_lab.home.glob(trace))


def test_its_config_keys_sweeps_and_flags_are_all_there(release, bare_lab):
    from saddlelab.tracking.records import flatten

    old, new = release / "saddlelab", Path(saddlelab.__file__).parent
    for file in old.rglob("*.yaml"):
        before, now = (yaml.safe_load(f.read_text()) for f in (file, new / file.relative_to(old)))
        assert flatten(before).keys() <= flatten(now).keys(), file
    for command in ("", "sweep", "report", "reproduce", "leaderboard", "ui", "sync", "list"):
        words = python("-m", "saddlelab", *command.split(), "--help", source=release).split()
        assert {w for w in words if w.startswith("--")} <= set(
            bare_lab(f"{command} --help").split()
        )
