"""One job, or a grid of them, from start to end: checked, run, tracked and compared."""

from collections.abc import Sequence
from dataclasses import replace

from saddlelab.core.errors import InputError
from saddlelab.lab.checker import Checker
from saddlelab.lab.compute import draw_portrait
from saddlelab.lab.job import Job, Outcome, Request, differences, digest, distinct
from saddlelab.lab.objective import badness
from saddlelab.lab.session import Session
from saddlelab.report.comparison import Comparison
from saddlelab.tracking.records import flatten, legal


def run_one(request: Request, session: Session) -> Outcome:
    name = str(request.config["tracking"].get("name") or "")
    (job,) = _named([Checker()(replace(request, name=name))])
    with session.opened(job):
        return session.run([job])[0]


def run_grid(requests: Sequence[Request], session: Session, name: str) -> Comparison:
    """Of the jobs that did not fail; the session has every outcome."""
    jobs = _named(Checker().all(requests))
    tracking = jobs[0].config["tracking"]
    if any(job.config["tracking"] != tracking for job in jobs):
        raise InputError("tracking: cannot be swept, because a sweep's runs share one parent")
    with session.opened(jobs[0]):
        labels = [request.name for request in requests if request.name]
        slots = sorted(job.slot for job in jobs)
        session.open_sweep(name, digest([name, tracking["name"], slots, labels]))
        outcomes = session.run(jobs)
        comparison = Comparison({o.job.name: o.result for o in outcomes if o.result})
        session.publish(comparison, draw_portrait(outcomes, session.folder), *_best_of(comparison))
    return comparison


def _best_of(comparison: Comparison) -> tuple[dict[str, float], dict[str, str]]:
    """A value and a tag for the parent run, if the jobs can be compared."""
    if len({(str(r.config["problem"]), r.main_metric) for r in comparison.values()}) != 1:
        return {}, {}
    name, best = min(comparison.items(), key=lambda pair: badness(pair[1]))
    return {f"best_final_{legal(best.main_metric)}": float(best.mean()[-1])}, {"best.run": name}


def _named(jobs: Sequence[Job]) -> list[Job]:
    """Each for its optimizer, and for what sets it apart from the others."""
    kinds = [(job.resolved["optimizer"]["name"], job.resolved["problem"]["name"]) for job in jobs]
    name_problem = len(jobs) == 1 or len({problem for _, problem in kinds}) > 1
    marks = differences(kinds, [flatten(job.config) for job in jobs])
    names = distinct(
        job.name or ((" on ".join(kind) if name_problem else kind[0]) + mark)[:200]
        for job, kind, mark in zip(jobs, kinds, marks, strict=True)
    )
    return [replace(job, name=name) for job, name in zip(jobs, names, strict=True)]
