"""Prints a benchmark's figures and, under --record, writes them to docs/results.md.

A part of a benchmark returns Markdown. Its docstring is the title and the method of its section.
"""

import argparse
import inspect
import os
import platform
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tabulate import tabulate

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def parser_of(description, parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--size", type=float, default=1, help="a factor on the amount of work")
    parser.add_argument("--record", action="store_true", help="write to docs/results.md")
    return parser


def table(rows, headers):
    def cell(value):
        if not isinstance(value, float):
            return value
        return f"{value:,.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"

    cells = [[cell(value) for value in row] for row in rows]
    return tabulate(cells, headers, "github", disable_numparse=True)


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = re.sub(r"\(R\)| Processor", "", named[1]) if named else platform.machine()
    python, torch = platform.python_version(), version("torch")
    return f"{os.cpu_count()} cores of {processor}, with Python {python} and torch {torch}"


def stamp():
    words = [f"benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]]
    asked = subprocess.run(["git", "describe", "--always"], cwd=ROOT, capture_output=True)
    commit = f", at commit {asked.stdout.decode().strip()}" if asked.returncode == 0 else ""
    return f"*From `python {shlex.join(words)}` on {machine()}{commit}.*"


def with_section(page, title, body):
    """A section keeps its place, and a new one comes last."""
    section = f"### {title}\n\n{body}\n\n"
    old = re.search(rf"^### {re.escape(title)}\n.*?(?=^#|\Z)", page, re.M | re.S)
    page = page[: old.start()] + section + page[old.end() :] if old else f"{page}\n{section}"
    return page.rstrip() + "\n"


def publish(part, options):
    figures = part(options)
    print(figures)
    if options.record:
        title, _, method = inspect.getdoc(part).partition("\n\n")
        page = DOCS / "results.md"
        body = f"{method}\n\n{figures}\n\n{stamp()}"
        page.write_text(with_section(page.read_text(), title.rstrip("."), body))
