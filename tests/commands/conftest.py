import pytest


@pytest.fixture
def figures():
    """Asked for by a quick test that looks at a sweep's figures."""


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """They take most of a small sweep's time. The integration tests draw them all."""
    if not ("figures" in request.fixturenames or request.node.get_closest_marker("integration")):
        for kind in ("comparison.Comparison", "tuning.Tuning"):
            monkeypatch.setattr(f"saddlelab.report.{kind}.save_plot", lambda *_: [])
