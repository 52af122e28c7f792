"""The package as users get it: in a new environment, run from an unrelated folder."""

import os
import subprocess
import sys
import venv
import zipfile
from functools import partial
from pathlib import Path

import pytest

pytestmark = pytest.mark.integration
ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-d", folder], cwd=ROOT, check=True)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


def test_the_wheel_has_every_file_of_the_package(built):
    package = ROOT / "src" / "saddlelab"
    files = (
        path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts
    )
    expected = {str(path.relative_to(package.parent)) for path in files}
    assert "saddlelab/py.typed" in expected
    assert expected <= set(zipfile.ZipFile(built["wheel"]).namelist())


def test_a_new_environment_runs_the_comparison_from_each_source(built, tmp_path):
    """The dependencies take minutes, so they stay while the package is replaced."""
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / "bin"
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    for source, package in (built | {"git": f"git+{ROOT.as_uri()}"}).items():
        (home := tmp_path / source / "mes données").mkdir(parents=True)
        run = partial(subprocess.run, cwd=home, env=env, capture_output=True, text=True)
        install = ["install", "-q", "--no-compile", "-c", ROOT / "requirements.lock", package]
        for words in (["uninstall", "-qy", "saddlelab"], install):
            done = run([programs / "pip", *words])
            assert done.returncode == 0, (source, done.stderr)
        done = run([programs / "saddlelab", "sweep", "compare_bilinear"])
        assert done.returncode == 0, (source, done.stderr)
        assert done.stdout.count("finished") == 3, source
        assert list(home.glob("multirun/*/*/comparison.png")), source
