"""Runs the README and the docs: each page's blocks in order, at a small size, in a new folder.

A block with a title is a file. A `console` block is for what needs a cluster, Docker, the
network or minutes of compiling; the `make` targets are run by .ci/run.
"""

import re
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()


def write_users_files(home):
    random = np.random.default_rng(0)
    matrix = np.eye(3) + 0.1 * random.standard_normal((3, 3))
    np.savetxt(home / "my.csv", matrix, delimiter=",")
    np.savez(home / "game.npz", A=matrix, B=matrix.T)
    rows = [f"{a:.2f},{b:.2f},{'ill' if a > b else 'well'}" for a, b in random.random((40, 2))]
    shutil.copy(ROOT / "examples" / "method.py", home)
    shutil.copytree(ROOT / "examples", home / "examples")
    (home / "patients.csv").write_text("\n".join(["age,pressure,diagnosis", *rows]))
    people = pd.DataFrame(columns_of("synthetic"))[:300].rename(
        columns={"group": "sex", "target": "Salary"}
    )
    people.to_csv(home / "adult.data.gz", index=False)


def shrunk(words):
    text = " ".join(words)
    tuning = words[0] == "leaderboard" or "tune" in text or "optuna" in text
    if words[0] == "leaderboard":
        few = {"problem=": "problem=planar", "optimizer=": "optimizer=dseg,og"}
        words = words + [choice for key, choice in few.items() if f" {key}" not in text]
        words += ["optimizer=og,custom"] * ("optimizer.factory" in text)
    if words[0] in ("run", "sweep", "reproduce", "leaderboard") and "--cfg" not in words:
        by_calls = words[0] == "leaderboard" or "run.calls" in text
        words = [*words, "run.calls=100" if by_calls else "run.steps=50", "run.seeds=2"]
    return shlex.join(words + ["hydra.sweeper.n_trials=2"] * tuning)


def run_line(lab, line):
    program, *words = shlex.split(line, comments=True) or ["make"]
    if program == "saddlelab" and words[0] == "ui":
        lab.start(f"ui --port {(port := free_port())}")
        wait_until(lambda: answers(f"http://127.0.0.1:{port}"))
    elif program == "saddlelab" and "hydra/launcher" in line:
        lab.finish(lab.start(shrunk(words)))
    elif program == "saddlelab":
        lab(shrunk(words))
    elif program == "python" and "tasks.py" in words[0]:
        lab.finish(lab.start(f"'{ROOT / words[0]}' {shlex.join(words[1:])}", sys.executable))
    elif program == "python":
        sizes = {"torch_step": "--rounds 1", "floor": "--games 2"}
        small = sizes.get(Path(words[0]).stem, "--size 0.002")
        lab.finish(
            lab.start(f"'{ROOT / words[0]}' {shlex.join(words[1:])} {small}", sys.executable)
        )
    else:
        assert program in ("make", "source"), f"no test can run: {line}"


@pytest.mark.integration
@every_page
def test_the_pages_commands_and_code_run(lab, page):
    write_users_files(lab.home)
    if page.name in ("reports.md", "results.md"):  # these are about runs that the reader has
        lab("sweep compare_bilinear run.steps=50")
    script = ""
    for language, title, body in BLOCK.findall(page.read_text()):
        if title:
            (lab.home / title).parent.mkdir(parents=True, exist_ok=True)
            (lab.home / title).write_text(body)
        elif language == "python":
            script += body
        elif language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                run_line(lab, line)
    if script:
        if "path/to/job" in script:
            script = script.replace("path/to/job", str(lab.latest() / "0"))
        (lab.home / "page.py").write_text(script)
        lab.finish(lab.start("page.py", sys.executable, {"HF_HUB_OFFLINE": "1"}))
