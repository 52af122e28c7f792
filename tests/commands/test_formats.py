"""Studies and checkpoints of each format, as they were stored, still open and go on."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import optuna
import pytest
from problems.small import assert_same

from saddlelab import solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.resume import Checkpoint
from saddlelab.lab.start import start_run
from saddlelab.optimizers import OG
from saddlelab.problems import Planar
from saddlelab.schedules import Power

FORMATS = Path(__file__).parents[1] / "data" / "formats"


def test_a_stored_study_goes_on(bare_lab):
    with closing(sqlite3.connect("optuna.db")) as database:
        database.executescript((FORMATS / "study-1.sql").read_text())
    study = optuna.load_study(study_name="kept", storage="sqlite:///optuna.db")
    before = study.trials
    bare_lab(
        "sweep tune problem=planar run.steps=50 run.seeds=2 hydra.sweeper.n_trials=5 "
        "hydra.sweeper.study_name=kept tracking.enabled=false"
    )
    assert (len(before), len(study.trials), study.trials[:3]) == (3, 5, before)


@pytest.mark.parametrize("name", ["checkpoint-1.pt", "checkpoint-2.pt"])
def test_a_stored_checkpoint_goes_on(tmp_path, name):
    checkpoint = Checkpoint([SimpleNamespace(key="", home=tmp_path)])
    checkpoint.save({})
    shutil.copy(FORMATS / name, *tmp_path.glob(".saddlelab/checkpoints/*.pt"))
    run = start_run(Planar(), [Setting(OG(), Power(0.3, 0.1))], Plan(12, 2))
    run.restore(checkpoint.load())
    assert run.process.step == 5
    assert_same(
        run.complete(Monitor())[0], solve(Planar(), OG(), Power(0.3, 0.1), steps=12, seeds=2)
    )
