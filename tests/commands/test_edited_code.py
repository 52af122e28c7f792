"""An edit to code that a job can run makes a new job, and no other edit does."""

import importlib
import sys
from textwrap import indent

import pytest

from saddlelab.lab import user_code

GAME = """\
import importlib, sys
from pathlib import Path
import torch
from saddlelab import Game
{top}

def make():
{make}
    def loss(x, y, batch):
{loss}
        return SCALE * (x * y).sum()
    return Game(torch.ones(2), torch.ones(2), loss=loss)
"""
RULE = """\
from saddlelab import Optimizer, State

class Rule(Optimizer):
    def step(self, state, oracle, sizes):
        from helper import SCALE
        return State(state.x - SCALE * sizes.eta * oracle(state.x))
"""
SWEEP = (  # with given stepsizes: fitted ones would change with the game, and so tell of the edit
    "run -m run.steps=5 run.seeds=1 run.compile=false tracking.enabled=false "
    "schedule=power schedule.gamma1=0.2 schedule.eta1=0.1"
)
PROBLEM = "problem=custom problem.factory=game.py:make"
IMPORT = "from helper import SCALE"
ON_PATH = f"sys.path.append(str(Path(__file__).parent / 'lib'))\n{IMPORT}"


def game(top="", make="", loss=""):
    return GAME.format(top=top, make=indent(make, " " * 4), loss=indent(loss, " " * 8))


@pytest.fixture
def sweep(bare_lab, monkeypatch):
    """Writes files, and then runs as a new process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(files, overrides=PROBLEM):
        for name, text in files.items():
            (bare_lab.home / name).parent.mkdir(parents=True, exist_ok=True)
            (bare_lab.home / name).write_text(text)
        path, modules = sys.path[:], set(sys.modules)
        sys.path[:] = [entry for entry in path if bare_lab.home.name not in entry]
        importlib.invalidate_caches()
        user_code._import.cache_clear()
        try:
            return bare_lab.attempt(f"{SWEEP} {overrides}").text
        finally:
            sys.path[:] = path
            for name in set(sys.modules) - modules:
                if name.split(".")[0] in ("helper", "between", "lib", "pack", "game"):
                    del sys.modules[name]

    return run


CASES = {
    "at the top": ("helper.py", {"game.py": game(top=IMPORT)}),
    "in the factory": ("helper.py", {"game.py": game(make=IMPORT)}),
    "in the loss": ("helper.py", {"game.py": game(loss=IMPORT)}),
    "through another": (
        "helper.py",
        {"game.py": game(loss="from between import SCALE"), "between.py": IMPORT},
    ),
    "under lib": ("lib/helper.py", {"game.py": game(top="from lib.helper import SCALE")}),
    "under saddlelab": (
        "lib/saddlelab/helper.py",
        {"game.py": game(make="from lib.saddlelab import helper\nSCALE = helper.SCALE")},
    ),
    "by a star": (
        "lib/helper.py",
        {
            "game.py": game(top="from lib import *\nSCALE = helper.SCALE"),
            "lib/__init__.py": "__all__ = ['helper']",
        },
    ),
    "put on the path": ("lib/helper.py", {"game.py": game(top=ON_PATH)}),
    "put on the path late": ("lib/helper.py", {"game.py": game(make=ON_PATH)}),
    "by a computed name": (
        "helper.py",
        {"game.py": game(make="SCALE = importlib.import_module('hel' + 'per').SCALE")},
    ),
    "in a rule": (
        "helper.py",
        {"rule.py": RULE},
        "problem=planar optimizer=custom optimizer.factory=rule.py:Rule",
    ),
    "from a package above": (
        "pack/helper.py",
        {"pack/games/game.py": game(make="from ..helper import SCALE")},
        "problem=custom problem.factory=pack.games.game:make",
    ),
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.integration] * (n > 1)) for n, c in enumerate(CASES)],
)
def test_an_edit_to_an_imported_module_makes_a_new_job(bare_lab, sweep, case):
    helper, files, *overrides = CASES[case]
    sweep(files | {helper: "SCALE = 1.0"}, *overrides)
    (before,) = bare_lab.results()
    assert "finished before" in sweep({}, *overrides)
    assert "finished before" not in sweep({helper: "SCALE = 0.5"}, *overrides)
    assert bare_lab.results()[0].mean()[-1] != before.mean()[-1]


def test_a_module_that_only_another_job_imports_does_not_count(sweep):
    files = {"game.py": game(top="SCALE = 1.0"), "other.py": game(top=IMPORT)}
    sweep(files | {"helper.py": "SCALE = 2.0"})
    text = sweep({}, "problem=custom problem.factory=other.py:make,game.py:make")
    assert "1 of 2 jobs had finished before" in text


def test_a_script_that_nothing_imports_does_not_count(sweep):
    sweep({"game.py": game(top=ON_PATH), "lib/helper.py": "SCALE = 1.0"})
    assert "finished before" in sweep({"plot.py": "import game"})


@pytest.mark.parametrize("mark", ["env/pyvenv.cfg", "env/conda-meta/history"])
@pytest.mark.parametrize("where", ["top", "make"])
def test_an_environment_in_the_folder_does_not_count(sweep, mark, where):
    text = game(**{where: ON_PATH.replace("'lib'", "'env/src'")})
    sweep({"game.py": text, mark: "", "env/src/helper.py": "SCALE = 1.0"})
    assert "finished before" in sweep({"env/src/helper.py": "SCALE = 1.0  # upgraded"})


@pytest.mark.parametrize(("text", "error"), [("1 / 0", "ZeroDivisionError"), ("(", "SyntaxError")])
def test_a_mistake_under_lib_is_reported_at_its_line(sweep, text, error):
    files = {"game.py": game(make="from lib.helper import SCALE"), "lib/helper.py": f"\n{text}"}
    assert f"helper.py, line 2: {error}" in sweep(files)
