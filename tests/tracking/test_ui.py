import os
import re
import sys
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
from lab import answers, free_port, wait_until


def test_ui_says_when_there_are_no_runs(bare_lab):
    assert "no runs" in bare_lab.refusal("ui")


@pytest.mark.parametrize(("ending", "code"), [(0, 0), (3, 3), (KeyboardInterrupt, 0)])
def test_on_windows_the_server_is_a_child_with_its_arguments_whole(lab, ending, code):
    python = r"C:\Program Files\Python\python.exe"
    windows = SimpleNamespace(platform="win32", executable=python, exit=sys.exit)
    with (
        mock.patch("saddlelab.tracking.ui.sys", windows),
        mock.patch("os.execv", side_effect=AssertionError("it splits arguments")),
        mock.patch("subprocess.call", side_effect=[ending]) as call,
        mock.patch.dict(os.environ),
    ):
        assert lab.attempt(f"ui --port {free_port()}").code == code
    (command,) = call.call_args.args
    assert command[:4] == [python, "-m", "mlflow", "server"]
    assert command[-2:] == ["--uvicorn-opts", "--log-level warning"]


@pytest.mark.integration
def test_the_browser_shows_the_three_runs_and_their_curves_with_no_click(lab, browser_page):
    from playwright.sync_api import expect

    lab("sweep compare_bilinear run.steps=1e4")
    url = f"http://127.0.0.1:{(port := free_port())}"
    server = lab.start(f"ui --port {port}")
    wait_until(lambda: answers(url))
    family = [psutil.Process(server.pid), *psutil.Process(server.pid).children(recursive=True)]
    listening = [c for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}

    page = browser_page
    page.set_default_timeout(40_000)
    page.goto(re.search(r"Open (\S+)", server.output.read_text())[1])
    for name in ("dseg", "shgd", "anchored"):
        expect(page.get_by_role("link", name=name, exact=True)).to_be_visible()

    chart = page.locator(".js-plotly-plot").first
    lines = chart.locator(".scatterlayer path.js-line")
    wait_until(lambda: len({line.get_attribute("d") for line in lines.all()}) == 3, seconds=40)
    assert "undefined" not in page.inner_text("body")
    page.screenshot(path=lab.home / "curves.png")
