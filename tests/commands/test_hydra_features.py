"""What Hydra's users expect of any Hydra application."""

import json
import re
import subprocess
from types import SimpleNamespace

import pytest
import yaml
from lab import SMALL

from saddlelab.cli import workers

GAME = """
import os
import torch
from saddlelab import Game

def make(size: int = 1, loader: bool = False):
    if loader:
        list(torch.utils.data.DataLoader(range(4), num_workers=1))
    start = float(os.environ.get("LAB_START", 1))
    return Game(torch.full((size,), start), torch.zeros(size), loss=lambda x, y, batch: x @ y)
"""
QUICK = "run.steps=5 run.seeds=1 tracking.enabled=false"
OWN = f"problem=custom problem.factory=game.py:make {QUICK}"


@pytest.fixture(autouse=True)
def own_game(bare_lab, monkeypatch):
    (bare_lab.home / "game.py").write_text(GAME)
    monkeypatch.setattr("saddlelab.report.comparison.Comparison.write_summary", lambda *_: [])


def write_config(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(content))


FACTORY = {"defaults": [{"override /problem": "custom"}], "problem": {"factory": "game.py:make"}}
IN_PARAMS = {"problem": "custom", "problem.factory": "game.py:make", "problem.size": "1,2"}


@pytest.mark.parametrize(
    ("sweep", "typed", "sizes"),
    [
        (FACTORY, "problem.size=3", [3]),
        (FACTORY | {"hydra": {"sweeper": {"cases": ["problem.size=2"]}}}, "", [2]),
        ({"hydra": {"sweeper": {"params": IN_PARAMS}}}, "", [1, 2]),
        ({"hydra": {"sweeper": {"params": IN_PARAMS}}}, "problem.size=4", [4]),
    ],
)
def test_a_sweep_files_own_problem_takes_its_keys(bare_lab, sweep, typed, sizes):
    write_config(bare_lab.home / "mine.yaml", sweep)
    bare_lab(f"sweep mine.yaml {typed} {QUICK}")
    assert [result.points["last"].shape[1] // 2 for result in bare_lab.results()] == sizes
    assert "Did you mean size" in bare_lab.refusal(f"sweep mine.yaml problem.sise=3 {QUICK}")


def test_each_job_of_a_multirun_gets_its_variables(bare_lab):
    def starts():
        return [result.mean()[0] for result in bare_lab.results()]

    bare_lab(f"run -m {OWN} problem.size=2,3 '+hydra.job.env_set.LAB_START=${{problem.size}}'")
    assert starts() == [2 * 4, 3 * 9]
    bare_lab(f"run -m {OWN} +hydra.job.env_set.LAB_START=4 hydra/launcher=basic")
    assert starts() == [16]
    bare_lab(f"run -m {OWN}")
    assert starts() == [1]


@pytest.mark.integration
def test_a_users_callback_runs_once_it_is_allowed(bare_lab):
    (bare_lab.home / "my_callback.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Tell(Callback):\n"
        "    def on_job_end(self, config, job_return, **_):\n"
        "        print('ended', config.schedule.eta1, job_return.return_value > 0)\n"
    )
    callback = f"{SMALL} tracking.enabled=false +hydra.callbacks.tell._target_=my_callback.Tell"
    assert "--allow my_callback.Tell" in bare_lab.refusal(f"run {callback}")
    for command in ("run -m", "sweep tune"):
        text = bare_lab(f"{command} --allow my_callback.Tell {callback} schedule.eta1=0.05,0.1")
        assert {"ended 0.05 True", "ended 0.1 True"} <= set(text.splitlines())


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("saddlelab run optimizer=dse", "optimizer=dseg optimizer=dseg_adaptive"),
        ("saddlelab sweep tune problem=quartic problem.sig", "problem.sigma="),
        ("saddlelab sweep tune_a", "tune_anchored"),
        ("saddlelab lead", "leaderboard"),
    ],
)
@pytest.mark.integration
def test_tab_completion_works_as_hydras_help_installs_it(bare_lab, line, expected):
    install = re.search(r"eval .*-sc install=bash.*", bare_lab("run --hydra-help"))[0]
    script = f"""{install}
        complete -p saddlelab > /dev/null || exit 1
        COMP_LINE='{line}'; COMP_POINT={len(line)}; COMP_CWORD={len(line.split()) - 1}
        hydra_bash_completion; echo "${{COMPREPLY[@]}}"
    """
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == (expected, "")


@pytest.mark.parametrize(
    "keys",
    [
        "'tracking.uri=${oc.env:LAB_URI}'",
        "'tracking.uri=http://me:${oc.env:LAB_PASSWORD}@127.0.0.1'",
        "'tracking.name=${oc.env:LAB_PASSWORD}'",
    ],
)
def test_a_resolved_config_shows_no_password(bare_lab, monkeypatch, keys):
    monkeypatch.setattr("saddlelab.credentials._passwords", set())
    monkeypatch.setenv("LAB_URI", "postgresql://me:hunter2-uri@127.0.0.1/runs")
    monkeypatch.setenv("LAB_PASSWORD", "hunter2-alone")
    for command in ("run --cfg job", "sweep tune --cfg all"):
        text = bare_lab(f"{command} --resolve {keys}")
        assert "***" in text
        assert "hunter2" not in text


@pytest.fixture
def mock_ray(bare_lab, monkeypatch):
    """A launcher config of the user's own. Nothing here can start Ray."""
    from hydra_plugins.hydra_ray_launcher.ray_launcher import RayLauncher

    ray = SimpleNamespace(Node=type("Node", (), {"start_api_server": lambda _: "asks"}), inits=[])

    def launch(self, *_):
        ray.inits.append(dict(self.ray_cfg.init) | {"dashboard": ray.Node().start_api_server()})
        raise RuntimeError("only a mock")

    monkeypatch.setattr("pkgutil.resolve_name", resolving_in(ray))
    monkeypatch.setattr(RayLauncher, "launch", launch)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    write_config(bare_lab.home / "conf/hydra/launcher/my_ray.yaml", {"defaults": ["ray"]})
    return ray


def resolving_in(ray):
    from operator import attrgetter
    from pkgutil import resolve_name

    def resolve(name):
        module, _, attribute = name.partition(":")
        return attrgetter(attribute)(ray) if module.startswith("ray.") else resolve_name(name)

    return resolve


MY_RAY = f"run -m --config-dir conf hydra/launcher=my_ray {SMALL} tracking.enabled=false"


@pytest.mark.integration  # for the Ray launcher's package, which `make test` lacks
@pytest.mark.parametrize("address", ["", "hydra.launcher.ray.init.address=local"])
def test_ray_is_guarded_under_any_name(bare_lab, mock_ray, address):
    assert "only a mock" in bare_lab.refusal(f"{MY_RAY} {address}")
    expected = {"address": "local", "include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    assert mock_ray.inits == [expected | {"dashboard": None}]


@pytest.mark.integration
def test_a_local_ray_does_not_start_without_its_guard(bare_lab, mock_ray):
    del mock_ray.Node.start_api_server
    assert "keeping Ray to this machine" in bare_lab.refusal(MY_RAY)
    assert not mock_ray.inits


@pytest.mark.integration
def test_joblib_under_another_name_shares_the_cores_and_allows_a_data_loader(bare_lab):
    write_config(bare_lab.home / "conf/hydra/launcher/mine.yaml", {"defaults": ["joblib"]})
    command = f"run -m --config-dir conf hydra/launcher=mine {OWN} problem.loader=true"
    bare_lab.finish(bare_lab.start(f"{command} optimizer=dseg,og hydra.launcher.n_jobs=2"))
    assert [result.status for result in bare_lab.results()] == ["finished"] * 2
    batches = [
        json.loads(f.read_text()) for f in bare_lab.latest().glob(".workers/????????????.json")
    ]
    assert [batch["threads"] for batch in batches] == [max(1, workers.cores() // 2)] * 2
