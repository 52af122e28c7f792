"""Fixtures that run the real command on a real MLflow store."""

import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from lab import Lab

from saddlelab.tracking.location import configure_mlflow

configure_mlflow()
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("MLFLOW_TRACKING_URI", None)
# The docs' commands say `saddlelab` and `python`.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def pytest_collection_finish():
    """As the commands do. Else each full collection walks all of torch, MLflow and the tests."""
    gc.freeze()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Building a store's schema takes seconds; copying one does not."""
    from saddlelab.tracking.store import open_store

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    open_store(f"sqlite:///{path}")
    return path


@pytest.fixture
def bare_lab(tmp_path, monkeypatch, capsys):
    """A working folder with no store yet, and an awkward name."""
    home = tmp_path / "mes données"
    home.mkdir()
    monkeypatch.chdir(home)
    monkeypatch.setattr(sys, "argv", sys.argv)
    lab = Lab(home, capsys)
    yield lab
    lab.stop_all()


@pytest.fixture
def lab(bare_lab, empty_store):
    shutil.copyfile(empty_store, bare_lab.home / "mlflow.db")
    return bare_lab


@pytest.fixture
def one_core(monkeypatch):
    """A leaderboard then works in this process."""
    monkeypatch.setattr("saddlelab.lab.ranking.drivers.cores", lambda: 1)


@pytest.fixture
def browser_page():
    """Chromium, held to loopback and to local files."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "install Chromium, as .ci/run does"
    flags = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        yield browser.new_page(viewport={"width": 1500, "height": 1000})
        browser.close()
