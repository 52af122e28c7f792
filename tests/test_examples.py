"""Each example checks its own result, and fails if that is wrong. It also draws its picture."""

import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.integration
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(bare_lab, example):
    assert bare_lab.finish(bare_lab.start(f"'{example}'", sys.executable))
    assert (bare_lab.home / f"{example.stem}.png").stat().st_size
