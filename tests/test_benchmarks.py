"""The benchmarks still run, at a tiny size, and write their sections. None is timed here."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from saddlelab.data.tables import columns_of

ROOT = Path(__file__).parents[1]
RESULTS = (ROOT / "docs" / "results.md").read_text()
# The others need a GPU, or minutes of compiling.
PARTS = [
    *(f"commands.py {part}" for part in ("sweep", "overhead", "start", "growth")),
    *(f"standings.py {part}" for part in ("full", "ring", "stepsizes", "search")),
    *("fairness.py intervals", "fairness.py longer"),
    *("throughput.py small", "throughput.py large", "games.py formula", "torch_step.py step"),
    *("reading.py files", "reading.py refusals", "floor.py generated", "floor.py matrix my.csv"),
    *("trees.py sampled", "large.py sparse", "large.py robust people.csv"),
    "tasks.py classifiers people.csv --group group",
    "estimators.py fairness people.csv --group group",
    "answers.py mixed",
    *(f"lagrangian.py {part}" for part in ("peers", "units", "cost")),
]


def sections(page):
    return dict(re.findall(r"^### (.*)\n((?:[^#\n].*\n|\n)*)", page, re.M))


def test_each_section_names_its_command_and_its_machine():
    assert len(sections(RESULTS)) >= len(PARTS)
    for title, body in sections(RESULTS).items():
        assert re.search(r"^\*From `.+` on \d+ cores of ", body, re.M), title


@pytest.mark.integration
@pytest.mark.parametrize("part", PARTS)
def test_a_part_rewrites_its_own_section_and_no_other(bare_lab, part):
    shutil.copytree(ROOT / "benchmarks", bare_lab.home / "benchmarks")
    (bare_lab.home / "docs" / "figures").mkdir(parents=True)
    (page := bare_lab.home / "docs" / "results.md").write_text(RESULTS)
    np.savetxt("my.csv", [[1, 0.2], [0, 2]], delimiter=",")
    pd.DataFrame(columns_of("synthetic"))[:300].to_csv("people.csv", index=False)
    bare_lab.finish(bare_lab.start(f"benchmarks/{part} --size 0.002 --record", sys.executable))
    before, after = sections(RESULTS), sections(page.read_text())
    assert list(before) == list(after)
    (changed,) = [body for title, body in after.items() if body != before[title]]
    assert f"{part} --size 0.002" in changed
