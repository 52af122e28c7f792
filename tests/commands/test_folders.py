"""A folder is enough to run its search's winner or its leaderboard again, anywhere."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import saddlelab
from saddlelab.lab.objective import level

pytestmark = pytest.mark.integration
METHOD = """
from lib.shares import SHARE
from saddlelab import Optimizer, State

class Mine(Optimizer):
    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - SHARE * sizes.eta * oracle(leading))
"""
SCRIPT = """
import numpy as np, torch, saddlelab
from method import Mine

matrix = torch.tensor(np.loadtxt("../data/my.csv", delimiter=","), dtype=torch.float32)
game = saddlelab.Game(torch.ones(2), torch.ones(2), loss=lambda x, y, _: x @ matrix @ y, sigma=0.1)
saddlelab.leaderboard({"xy": game}, [Mine(), "og"], trials=2, calls=40, seeds=1).save("made")
"""
GAME = """
from pathlib import Path
import numpy as np, torch, saddlelab

def make():
    matrix = np.loadtxt(Path(__file__).parent / "tables" / "a.csv", delimiter=",", dtype="f")
    loss = lambda x, y, _: x @ torch.tensor(matrix) @ y
    return saddlelab.Game(torch.ones(2), torch.ones(2), loss=loss, sigma=0.1)
"""
SMALL = "run.calls=100 run.seeds=1 hydra.sweeper.n_trials=3 tracking.enabled=false"


@pytest.fixture
def work(bare_lab):
    """It gives a function that moves a folder to an empty place, and deletes all else."""
    home, data = bare_lab.home, bare_lab.home.parent / "data"
    (home / "lib").mkdir()
    (home / "lib" / "shares.py").write_text("SHARE = 0.9\n")
    (home / "method.py").write_text(METHOD)
    (home / "token.txt").write_text("secret")
    data.mkdir()
    (data / "my.csv").write_text("1,0.2\n0,2\n")

    def keep_only(folder):
        kept = Path(shutil.move(folder, home.parent / "kept"))
        shutil.rmtree(data)
        for path in home.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        assert not list(kept.rglob("token.txt"))
        return shutil.move(kept, home / "sent")

    return keep_only


def run(lab, command):
    return lab.finish(lab.start(command))


@pytest.mark.parametrize("factory", ["method.py:Mine", "method:Mine"])
def test_a_leaderboard_is_redone_and_reported(bare_lab, work, factory):
    table = bare_lab.home.parent / "data" / "my.csv"
    run(
        bare_lab,
        f"leaderboard problem=bilinear problem.coupling={table} optimizer=og,custom "
        f"optimizer.factory={factory} schedule.r_gamma=0 {SMALL}",
    )
    sent = work("leaderboard")
    assert json.loads((sent / "environment.json").read_text())["versions"]["torch"]
    assert "2 of the 2 errors are as they were" in run(bare_lab, "redo sent")
    assert saddlelab.load("redone").rows == saddlelab.load("sent").rows
    assert "against og, Mine" in bare_lab("report sent --against og --label Mine Ours")
    assert "Ours" in Path("report/summary.tex").read_text()
    assert "must be another folder" in bare_lab.refusal("redo sent --out sent")
    assert "no leaderboard" in bare_lab.refusal("redo report")


def test_data_that_the_code_opens_is_kept_and_a_change_to_it_is_seen(bare_lab):
    Path("tables").mkdir()
    Path("game.py").write_text(GAME)
    command = f"leaderboard problem=custom problem.factory=game.py:make optimizer=og {SMALL}"
    errors = []
    for text in ("1,0.2\n0,2\n", "3,0.2\n1,2\n"):
        Path("tables/a.csv").write_text(text)
        bare_lab(command)
        errors.append(saddlelab.load("leaderboard").rows[0]["error"])
    shutil.rmtree("tables")
    assert errors[0] != errors[1] and "1 of the 1 errors" in run(bare_lab, "redo leaderboard")


def test_one_made_in_python_is_redone(bare_lab, work):
    Path("script.py").write_text(SCRIPT)
    bare_lab.finish(bare_lab.start("script.py", sys.executable))
    assert {"script.py", "shares.py", "my.csv"} <= {path.name for path in work("made").rglob("*")}
    assert "2 of the 2 errors are as they were" in run(bare_lab, "redo sent")


def test_a_searchs_winner_runs_elsewhere(bare_lab, work):
    run(
        bare_lab,
        "sweep tune optimizer=custom optimizer.factory=method.py:Mine "
        f"problem.coupling=../data/my.csv {SMALL} hydra.sweep.dir=search",
    )
    search = saddlelab.load(work("search"))
    run(bare_lab, "sweep sent/best_config.yaml hydra.sweep.dir=again")
    assert level(saddlelab.load("again/0")) == pytest.approx(10**search.best_value)
    assert "Reported 2 runs" in bare_lab("report sent")
    Path("method.py").write_text(METHOD.replace("from lib.shares import SHARE", "SHARE = 1"))
    assert "method.py has changed since" in run(bare_lab, "sweep sent/best_config.yaml")
