"""What a job draws besides its curves: its problem's own pictures, and a phase portrait."""

from collections.abc import Sequence
from pathlib import Path

import torch

from saddlelab.core.problem import Problem
from saddlelab.lab.build import instance, make_problem
from saddlelab.lab.job import Job, Outcome, digest
from saddlelab.report.result import Result

_WIDTH = 720  # pixels, about
_MOST_IN_A_PORTRAIT = 10


def save_pictures(job: Job, result: Result, folder: Path) -> None:
    """The problem's own are of the first seed."""
    drawn = getattr(_first_problem(job, result), "pictures", None)
    if drawn and result.points and not result.diverged_seeds:
        for name, shades in drawn(torch.from_numpy(result.points[result.main_output][0])).items():
            from matplotlib.image import imsave

            pixel = max(1, _WIDTH // shades.shape[1])
            enlarged = shades.repeat(pixel, 0).repeat(pixel, 1)
            imsave(folder / f"{name}.png", enlarged, vmin=0, vmax=1, cmap="gray")
    if not job.role.startswith("trial "):  # drawing takes longer than a trial does
        draw_portrait([Outcome(job, folder, result)], folder)


def _first_problem(job: Job, result: Result) -> Problem:
    has_its_own = job.resolved["run"]["instances"]
    return instance(job, result.seeds[0]) if has_its_own else make_problem(job)[0]


def draw_portrait(outcomes: Sequence[Outcome], folder: Path) -> list[Path]:
    """Nothing, unless these are a few runs on one problem of two coordinates, with their paths."""
    results = {o.job.name: o.result for o in outcomes if o.result and o.result.paths}
    planar = all(path.shape[-1] == 2 for r in results.values() for path in r.paths.values())
    one_problem = len({digest(outcome.job.arena) for outcome in outcomes}) == 1
    one_problem &= not any(outcome.job.resolved["run"]["instances"] for outcome in outcomes)
    if not (planar and one_problem and 0 < len(results) <= _MOST_IN_A_PORTRAIT):
        return []
    from saddlelab.report.portrait import save_portrait

    return save_portrait(make_problem(outcomes[0].job)[0], results, folder / "portrait")
