"""`problem=custom` and `optimizer=custom`, from files outside the package."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from lab import SMALL

from saddlelab import load_result

EXAMPLES = Path(__file__).parents[2] / "examples"
METHOD = "optimizer=custom optimizer.factory=method.py:HeavyDSEG"
GAME = "problem=custom problem.factory=game.py:make run.steps=20 run.seeds=2"


@pytest.fixture(autouse=True)
def own_files(bare_lab):
    for name in ("game.py", "method.py"):
        shutil.copy(EXAMPLES / name, bare_lab.home)


def edit(path, old, new):
    """Returns the line's number."""
    text = path.read_text()
    path.write_text(text.replace(old, new, 1))
    return text[: text.index(old)].count("\n") + 1


@pytest.mark.integration
def test_a_method_is_tuned_and_plotted_against_dseg_in_three_commands(lab):
    lab(f"sweep tune {METHOD} {SMALL} hydra.sweeper.n_trials=4")
    folder = lab.latest()
    best = yaml.safe_load((folder / "optimization_results.yaml").read_text())["best_params"]
    assert {"optimizer.momentum", "schedule.eta1"} <= set(best)
    lab(f"sweep tune_dseg {SMALL} hydra.sweeper.n_trials=4")
    lab("report")
    table = (lab.home / "report" / "index.html").read_text()
    assert "HeavyDSEG (winner)" in table
    assert "dseg (winner)" in table
    lab(f"sweep '{folder}/best_config.yaml' tracking.enabled=false")
    assert lab.results()[0].config["optimizer"]["momentum"] == best["optimizer.momentum"]


def test_a_grid_mixes_a_users_method_with_ours_and_batches_its_settings(bare_lab):
    bare_lab(
        f"run -m {SMALL} optimizer=dseg,custom optimizer.factory=method.py:HeavyDSEG "
        "optimizer.momentum=0,0.5 tracking.enabled=false"
    )
    dseg, plain, heavy = bare_lab.results()
    np.testing.assert_allclose(plain.curve(), dseg.curve(), rtol=1e-12)
    assert heavy.mean()[-1] != plain.mean()[-1]
    assert heavy.engine_seconds == plain.engine_seconds


def test_a_rule_that_branches_on_a_setting_still_sweeps(bare_lab):
    edit(bare_lab.home / "method.py", "self.momentum *", "max(self.momentum, 0.5) *")
    bare_lab(f"run -m {SMALL} {METHOD} optimizer.momentum=0.1,0.2 tracking.enabled=false")
    first, second = bare_lab.results()
    np.testing.assert_array_equal(first.curve(), second.curve())


DERIVING = """
import torch
from saddlelab import Optimizer, State

class Rule(Optimizer):
    def __init__(self, a: float = 1.0):
        self.a, self.made = a, {made}

    def step(self, state, oracle, sizes):
        return State(0 * state.x + {use})
"""


@pytest.mark.parametrize(
    ("made", "use"),
    [
        ("torch.tensor(a, dtype=torch.float64)", "self.made"),
        ("[torch.tensor([0] * 999 + [a, 0, 0, 0], dtype=torch.float64)]", "self.made[0].sum()"),
        ("lambda: a", "self.made()"),
    ],
)
def test_what_a_constructor_makes_of_a_setting_is_each_jobs_own(bare_lab, made, use):
    (bare_lab.home / "rule.py").write_text(DERIVING.format(made=made, use=use))
    bare_lab(
        "run -m problem=planar optimizer=custom optimizer.factory=rule.py:Rule run.steps=1 "
        "optimizer.a=1e-6,1.00001e-6 schedule.eta1=0.1,0.2 tracking.enabled=false"
    )
    results = bare_lab.results()
    assert len(results) == 4
    for result in results:
        assert (result.points["last"] == result.config["optimizer"]["a"]).all()


@pytest.mark.integration
def test_a_game_resumes_until_its_file_changes(lab):
    command = f"run -m {GAME} optimizer=dseg,extra_adam problem.batch=8"
    lab(command)
    assert lab.results()[0].points["last"].dtype == np.float32
    assert [run.data.params["problem"] for run in lab.children()] == ["game", "game"]
    assert "2 of 2 jobs had finished" in lab(command)
    edit(lab.home / "game.py", "error / 2", "error / 3")
    assert "had finished" not in lab(command)


def test_a_game_is_tuned_in_float64(bare_lab):
    bare_lab(f"sweep tune {GAME} run.dtype=float64 hydra.sweeper.n_trials=3 tracking.enabled=false")
    assert load_result(bare_lab.latest() / "winner").points["last"].dtype == np.float64


def test_a_users_config_folder(bare_lab):
    (bare_lab.home / "mine" / "optimizer").mkdir(parents=True)
    (bare_lab.home / "mine/optimizer/heavy.yaml").write_text(
        "defaults: [custom, _self_]\nfactory: method.py:HeavyDSEG\nmomentum: 0.3\n"
    )
    bare_lab(f"run --config-dir mine optimizer=heavy {SMALL} tracking.enabled=false")
    assert bare_lab.summary()["config"]["optimizer"]["momentum"] == 0.3


def test_a_config_cannot_name_code_through_a_target(bare_lab):
    call = "'+hydra.callbacks.x={_target_:os.mkdir,path:made}'"
    assert "os.mkdir" in bare_lab.refusal(f"run {SMALL} {call}")
    assert not (bare_lab.home / "made").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("method.py", "sizes.gamma", "sizes.gama", "AttributeError"),
        ("method.py", "oracle, sizes):", "oracle, sizes)", "SyntaxError"),
        ("method.py", "before=state.x)", "before=state.x) if sizes.t < 9 else 1 / 0", "Zero"),
        ("game.py", "import torch\n", "import torchh\n", "ModuleNotFoundError"),
        ("game.py", "- targets[rows]", "- targets", "RuntimeError"),
    ],
)
def test_a_mistake_is_reported_at_the_users_line(bare_lab, file, old, new, words):
    line = edit(bare_lab.home / file, old, new)
    text = bare_lab.refusal(f"run {GAME} {METHOD} tracking.enabled=false")
    assert f"{file}, line {line}: {words}" in text
    assert "Traceback" not in text


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("optimizer=custom", "optimizer.factory: must name a file"),
        ("optimizer=custom optimizer.factory=absent.py:X", "absent.py was not found"),
        ("optimizer=custom optimizer.factory=method.py:Heavy", "Did you mean HeavyDSEG"),
        (f"{METHOD} optimizer.momentun=1", "Did you mean momentum"),
        ("problem=custom problem.factory=method.py:HeavyDSEG", "must return a saddlelab.Game"),
    ],
)
def test_a_wrong_factory_is_explained(bare_lab, overrides, words):
    assert words in bare_lab.refusal(f"run {overrides}")
