"""`saddlelab reproduce`: runs the paper's sweeps, and prints what they say of its claims."""

import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import datetime
from pathlib import Path

from saddlelab.cli.app import sweep
from saddlelab.cli.arguments import quoted
from saddlelab.lab.reporting import load
from saddlelab.paper.reproduce import EXACT, SAMPLED, conclude, verdict


def reproduce(out: Path, overrides: Sequence[str], allow: Sequence[str], quick: bool) -> None:
    folder = out.absolute() / "runs" / datetime.now().strftime("%Y-%m-%d_%H-%M-%S-%f")
    folder.mkdir(parents=True)
    runs = {}
    for name in (*EXACT, *SAMPLED):
        began = time.monotonic()
        size = ["run.steps=10000"] if quick and name in SAMPLED else []
        place = f"hydra.sweep.dir={quoted(str(folder / name))}"
        with (folder / f"{name}.txt").open("w", encoding="utf-8") as table, redirect_stdout(table):
            sweep(name, [*size, *overrides, place], allow)
        runs[name] = list(load(folder / name).values())
        print(f"{name:<18}{len(runs[name]):>4} jobs {time.monotonic() - began:>6.0f} s", flush=True)
    claims = conclude(runs, out)
    print()
    for claim in claims:
        print(f"{verdict(claim):<16}{claim.id:<22}{claim.measured}")
    print(
        f"\nThe runs support {sum(claim.holds for claim in claims)} of {len(claims)} claims; "
        f"a simulation proves none.\nFigures 1 to 5 and the table of claims are in {out}"
    )
