"""Runs the README and the docs: each page's blocks in order, in a new folder.

A block with a title is a file. An `output` block has lines that the block before it must print,
but for their numbers. Without one, commands run at a small size. A `console` block is for what
needs a cluster or Docker, and the `make` targets are run by .ci/run.
"""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lab import answers, free_port, wait_until

from saddlelab.data.tables import columns_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HAND_WRITTEN = [page for page in PAGES if "<!-- Written by" not in page.read_text()]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each_of(PAGES)
def test_links_lead_somewhere_in_the_plain_files(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_written_reference_is_that_of_todays_code(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    generator = runpy.run_path(str(ROOT / "docs" / "generate.py"))
    for page in generator["PAGES"]:
        written, now = (ROOT / "docs" / page).read_text(), generator["text_of"](page)
        # argparse wraps its lines differently from one Python to the next.
        assert written.split() == now.split(), "run `make docs`"


def write_users_files(home):
    matrix = np.eye(3) + 0.1 * np.random.default_rng(0).standard_normal((3, 3))
    np.savetxt(home / "my.csv", matrix, delimiter=",")
    np.savez(home / "game.npz", A=matrix, B=matrix.T)
    shutil.copy(ROOT / "examples" / "method.py", home)
    people = pd.DataFrame(columns_of("synthetic"))[:300]
    people.rename(columns={"group": "sex", "target": "income"}).to_csv(
        home / "people.csv", index=False
    )


def shrunk(words):
    text = " ".join(words)
    tuning = words[0] == "leaderboard" or "tune" in text
    if words[0] == "leaderboard":
        words = [*words, "problem=planar", "optimizer=og,custom"]
    if words[0] in ("run", "sweep", "reproduce", "leaderboard"):
        by_calls = words[0] == "leaderboard" or "run.calls" in text
        words = [*words, "run.calls=100" if by_calls else "run.steps=50", "run.seeds=2"]
    return words + ["hydra.sweeper.n_trials=2"] * tuning


def run_line(lab, line, whole):
    program, *words = shlex.split(line, comments=True)
    if program != "saddlelab":
        assert program in ("make", "source"), f"no test can run: {line}"
    elif words[0] == "ui":
        lab.start(f"ui --port {(port := free_port())}")
        wait_until(lambda: answers(f"http://127.0.0.1:{port}"))
    elif "hydra/launcher" in line:
        lab.finish(lab.start(shlex.join(shrunk(words))))
    else:
        return lab(shlex.join(words if whole else shrunk(words)))
    return ""


def wording(text):
    """Each line's words. Its numbers and paths differ between machines."""
    text = re.sub(r"(outputs|multirun)/.*|\d[\d.]*e[-+]?\d+", "", text)
    return [" ".join(re.findall(r"[A-Za-z_]+", line)) for line in text.splitlines()]


@pytest.mark.integration
@each_of([page for page in HAND_WRITTEN if BLOCK.search(page.read_text())])
def test_the_pages_commands_and_code_run(lab, page):
    write_users_files(lab.home)
    blocks, script, promised, printed = BLOCK.findall(page.read_text()), "", "", ""
    for (language, title, body), after in zip(blocks, [*blocks[1:], [""]], strict=True):
        if title:
            (lab.home / title).parent.mkdir(parents=True, exist_ok=True)
            (lab.home / title).write_text(body)
        elif language == "python":
            script += body
        elif language == "output":
            promised += body
        elif language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                printed += run_line(lab, line, whole=after[0] == "output")
    if script:
        (lab.home / "page.py").write_text(script)
        printed += lab.finish(lab.start("page.py", sys.executable, {"HF_HUB_OFFLINE": "1"}))
    for line in wording(promised):  # a remark may follow, such as "on the edge of its range"
        assert any(own.startswith(line) for own in wording(printed)), (line, printed)
