"""What a job draws besides its curves: its problem's own pictures, and a phase portrait."""

from collections.abc import Sequence
from pathlib import Path

import torch

from saddlelab.engine.result import Result
from saddlelab.experiment.build import build
from saddlelab.experiment.job import Job, digest

_WIDTH = 720  # pixels, about
_MOST_IN_A_PORTRAIT = 10


def save_pictures(job: Job, result: Result) -> None:
    """The problem's own are of the first seed."""
    if result.points and not result.diverged_seeds:
        point = torch.from_numpy(result.points[result.main_output][0])
        for name, shades in build(job).problem.pictures(point).items():
            from matplotlib.image import imsave

            pixel = max(1, _WIDTH // shades.shape[1])
            enlarged = shades.repeat(pixel, 0).repeat(pixel, 1)
            imsave(job.folder / f"{name}.png", enlarged, vmin=0, vmax=1, cmap="gray")
    if not job.role.startswith("trial "):  # drawing takes longer than a trial does
        draw_portrait([job], job.folder)


def draw_portrait(jobs: Sequence[Job], folder: Path) -> list[Path]:
    """Nothing, unless these are a few runs on one problem of two coordinates, with their paths."""
    results = {job.name: job.result for job in jobs if job.result and job.result.paths}
    planar = all(path.shape[-1] == 2 for r in results.values() for path in r.paths.values())
    one_problem = len({digest(job.arena) for job in jobs}) == 1
    if not (planar and one_problem and 0 < len(results) <= _MOST_IN_A_PORTRAIT):
        return []
    from saddlelab.report.portrait import save_portrait

    return save_portrait(build(jobs[0]).problem, results, folder / "portrait")
