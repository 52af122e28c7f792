import pytest

from saddlelab.backends.c.compiler import find_compiler
from saddlelab.engine import samples
from saddlelab.engine.loop import Run


@pytest.fixture(autouse=True)
def short_noise_blocks(monkeypatch):
    """Short runs then cross from block to block, and draw little that they never use."""
    monkeypatch.setattr(samples, "_MAX_DRAWS", 64)


@pytest.fixture
def routes(monkeypatch):
    """The route that each result names, so that a quiet fallback cannot pass a test."""
    if find_compiler() is None:
        pytest.skip("needs a C compiler")
    named, complete = [], Run.complete

    def watched(self, monitor):
        results = complete(self, monitor)
        named.extend(result.notes.get("backend") for result in results)
        return results

    monkeypatch.setattr(Run, "complete", watched)
    return named


@pytest.fixture(params=[False, True], ids=["torch", "compiled"])
def compile(request):
    """Runs a test on both paths."""
    if not request.param:
        yield False
        return
    routes = request.getfixturevalue("routes")
    yield True
    assert "c" in routes, "the run fell back to torch"
