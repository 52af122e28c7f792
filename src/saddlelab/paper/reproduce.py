"""Draws the paper's figures and checks its claims, from the results of its sweeps."""

from pathlib import Path

import numpy as np

from saddlelab.engine.recording import Recording
from saddlelab.lab.solve import solve
from saddlelab.paper.claims import Claim, check_claims, rebuilt
from saddlelab.paper.figures import Runs, save_figures
from saddlelab.report.tables import save_tables
from saddlelab.results.atomic import write_json

EXACT = ("paper_planar", "paper_region", "paper_bounds")
SAMPLED = ("compare_bilinear", "paper_sampled", "paper_bilinear", "paper_quartic", "paper_gan")
_PATH_STEPS, _PATH_SEEDS = 2000, 4


def conclude(runs: Runs, out: Path) -> list[Claim]:
    paths = {result.config["optimizer"]["name"]: _path(result) for result in runs["paper_planar"]}
    save_figures(runs, paths, out)
    claims = check_claims(runs)
    write_json(out / "claims.json", [claim._asdict() for claim in claims])
    rows = [[*claim[:4], verdict(claim)] for claim in claims]
    save_tables(out / "claims", ["id", "claim", "expected", "measured", "the runs"], rows)
    return claims


def verdict(claim: Claim) -> str:
    return "support" if claim.holds else "do not support"


def _path(result: Recording) -> np.ndarray:
    """A few sampled trajectories, as `[steps, seeds, 2]`. A result keeps only the last points."""
    problem, setting, *_ = rebuilt(result)
    sampled = solve(problem, *setting, steps=_PATH_STEPS, seeds=_PATH_SEEDS, path=True)
    return sampled.paths["last"].swapaxes(0, 1)
