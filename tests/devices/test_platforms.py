"""What only another machine would show, by mocks of it."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from saddlelab import Game, solve
from saddlelab.backends.c import compiler as c_compiler
from saddlelab.backends.traced import compiler as torch_compiler
from saddlelab.core.generators import GlobalGenerators, seeded
from saddlelab.engine.memory import available_bytes, capacity_for
from saddlelab.engine.plan import Plan
from saddlelab.problems import Planar


def test_the_blocks_that_torch_has_cached_are_free_memory(monkeypatch):
    used = {"memory_reserved": 7 * 10**9, "memory_allocated": 10**9, "mem_get_info": (10, 8e9)}
    for name, answer in used.items():
        monkeypatch.setattr(torch.cuda, name, {"cuda:1": answer}.__getitem__)
    assert available_bytes("cuda:1") == 6 * 10**9 + 10
    assert capacity_for(Planar(), Plan(seeds=100, device="cuda:1")).seeds == 100


@pytest.fixture
def cuda(monkeypatch):
    """Asleep, with two devices."""
    module = mock.create_autospec(torch.cuda, spec_set=False)
    module.is_initialized.return_value, module.device_count.return_value = False, 2
    module.get_rng_state.return_value = torch.zeros(16, dtype=torch.uint8)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    monkeypatch.setattr(torch, "get_device_module", lambda device: module)
    return module


def test_a_run_on_the_cpu_leaves_a_gpu_asleep_with_the_callers_seed(cuda):
    def seedings(steps):
        cuda.reset_mock()
        game = Game(
            lambda: torch.randn(1),
            torch.ones(1),
            loss=lambda x, y, noise: x @ y * noise,
            sample=lambda: np.random.rand(1),
        )
        solve(game, steps=steps, seeds=2, record_every=steps, compile=False)
        return cuda.manual_seed_all.call_count

    torch.manual_seed(42)
    assert seedings(10) == seedings(15)  # each takes as long as a small game's step
    cuda.manual_seed_all.assert_called_with(42)
    cuda.get_rng_state.assert_not_called()


@pytest.mark.parametrize("block", [seeded, GlobalGenerators])
def test_a_gpu_that_the_users_code_wakes_is_under_the_seed(cuda, block):
    with block(7):
        cuda.manual_seed_all.assert_called_with(torch.initial_seed())


@pytest.mark.parametrize("left", [0, 1])
def test_a_run_resumes_with_fewer_gpus(cuda, left):
    cuda.is_initialized.return_value = True
    with (generators := GlobalGenerators(7)):
        pass
    cuda.is_initialized.return_value, cuda.device_count.return_value = bool(left), left
    cuda.reset_mock()
    with generators:
        assert [call.args[1] for call in cuda.set_rng_state.call_args_list] == [*range(left)]


GCC = r"C:\Program Files\mingw\gcc.exe"


@pytest.fixture
def windows(monkeypatch):
    for module in (c_compiler, torch_compiler):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(shutil, "which", lambda name: name in (GCC, r"C:\bin\gcc") and name)
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.delenv("CXX", raising=False)


@pytest.mark.parametrize(
    ("named", "command"),
    [
        (GCC, [GCC]),
        (f'"{GCC}" -m64', [GCC, "-m64"]),
        (r"C:\bin\gcc -m64", [r"C:\bin\gcc", "-m64"]),
        (f'"{GCC}', None),
        ("", None),
    ],
)
def test_on_windows_cc_keeps_its_backslashes_and_spaces(windows, monkeypatch, named, command):
    monkeypatch.setenv("CC", named)
    assert c_compiler.find_compiler() == command


def test_on_windows_a_run_with_no_compiler_says_so(windows, caplog):
    game = Game(torch.ones(1), torch.ones(1), loss=lambda x, y, _: x @ y)
    for problem, language in (("planar", "C"), (game, "C++")):
        assert solve(problem, steps=5, seeds=2, compile=True).notes["backend"] == "batched"
        assert f"no {language} compiler was found" in caplog.text


def test_on_windows_stored_code_is_loaded_without_asking_for_its_owner(windows, tmp_path):
    (file := tmp_path / "code").touch()
    with mock.patch("torch.compiler.load_compiled_function") as load:
        assert torch_compiler._load(file, []) is load.return_value


COMPILING = """
import torch, saddlelab
from saddlelab.backends.routes import BACKENDS
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run

game = saddlelab.Game(torch.ones(2), torch.ones(2), loss=lambda x, y, _: x @ y)
setting = Setting(saddlelab.optimizers.GDA(), saddlelab.schedules.Power(0.1, 0.1))
routes = [route for route in BACKENDS if route.name == "compiled field"]
run = start_run(game, [setting], Plan(9, 1, compile=True), backends=routes)
(result,) = run.complete(Monitor())
print(result.notes["backend"], result.points["last"])
"""


@pytest.mark.integration
@pytest.mark.skipif(sys.platform != "linux", reason="only ELF files are looked at")
def test_a_cut_off_library_in_torchs_cache_is_compiled_afresh(tmp_path):
    def output():
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", COMPILING]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert (first := output()).startswith("compiled")
    # Not torch's probe of the CPU as well: it would then compile other code, and load none of this.
    (library,) = tmp_path.rglob("*.main.so")
    os.truncate(library, 4096)  # within the part that is mapped
    assert output() == first
