"""Another package adds a method and a problem through entry points."""

import subprocess
import sys
from pathlib import Path

import pytest

import saddlelab

pytestmark = pytest.mark.integration
PROJECT = """
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "extras"
version = "1"

[project.entry-points."saddlelab.optimizers"]
damped = "extras:Damped"
broken = "extras:Absent"
dseg = "extras:Damped"

[project.entry-points."saddlelab.problems"]
twist = "extras:Twist"
"""
CODE = '''
import torch
from saddlelab import Game, Optimizer, State

class Damped(Optimizer):
    """Extragradient with a shorter second step."""

    damping: float = 0.5
    search = {"optimizer.damping": "interval(0.1, 1)"}

    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - self.damping * sizes.eta * oracle(leading))

class Twist(Game):
    """A rotation."""

    def __init__(self, weight: float = 1.0):
        players = torch.ones(1), torch.ones(1)
        super().__init__(*players, loss=lambda x, y, batch: weight * x @ y, sigma=0.1)
'''
PROGRAM = """
import extras, saddlelab
from saddlelab.cli import main

for command in (
    "list",
    "run problem=twist problem.weight=2 optimizer=damped optimizer.damping=0.25 run.steps=30 "
    "hydra.run.dir=one",
    "sweep tune problem=twist optimizer=damped run.steps=30 hydra.sweeper.n_trials=3 "
    "hydra.sweep.dir=search",
    "sweep search/best_config.yaml",
    "leaderboard problem=twist,planar optimizer=damped,og run.calls=40 hydra.sweeper.n_trials=2",
):
    main(command.split() + ["tracking.enabled=false", "run.seeds=2"] * (command != "list"))
run = {"seeds": 2, "steps": 30}
saddlelab.solve(extras.Twist(2.0), extras.Damped(0.25), **run).save("objects")
saddlelab.tune("twist", "damped", trials=3, **run).save("names")
assert saddlelab.check("damped").ok
"""


def test_the_commands_and_python_know_them_by_name(bare_lab, tmp_path):
    (package := tmp_path / "package" / "extras").mkdir(parents=True)
    (package / "__init__.py").write_text(CODE)
    (package.parent / "pyproject.toml").write_text(PROJECT)
    options = ["--quiet", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package.parent], check=True)
    Path("program.py").write_text(PROGRAM)
    path = f"{tmp_path / 'site'}:{Path(saddlelab.__file__).parents[1]}"
    text = bare_lab.finish(bare_lab.start("program.py", sys.executable, {"PYTHONPATH": path}))

    assert "damped              Extragradient with a shorter second step." in text
    assert "twist               A rotation." in text
    assert "broken (extras:Absent) does not load" in text
    assert "dseg is saddlelab's own" in text
    assert "damped on twist" in text
    assert (saddlelab.load("one").curve() == saddlelab.load("objects").curve()).all()
    search = saddlelab.load("search")
    assert {"optimizer.damping", "schedule.eta1"} <= search.best_params.keys()
    assert search.trials == saddlelab.load("names").trials
    assert {(row["problem"], row["method"]) for row in saddlelab.load("leaderboard").rows} == {
        (problem, method) for problem in ("twist", "planar") for method in ("damped", "og")
    }
