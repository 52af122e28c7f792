"""DSEG's throughput in the engine, against JAX, a NumPy loop and the bare matrix products."""

import time
from dataclasses import replace

import numpy as np
import torch
from jax_loop import BLOCK, JaxLoop
from numpy_loop import run_loop
from record import parser_of, publish, table

from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG
from saddlelab.problems import Bilinear, GaussianGAN, Quartic

SEEDS = 10
STEPS = {1: 50_000, 8: 30_000, 64: 8000}  # by the number of settings


def schedules_for(problem, count):
    paper = problem.stepsizes()["dseg"]
    return [replace(paper, r_eta=r) for r in np.linspace(0.9, 0.7, count).tolist()]


def run_engine(problem, schedules, steps, compile=True):
    settings = [Setting(DSEG(), schedule) for schedule in schedules]
    results = start_run(problem, settings, Plan(steps, SEEDS, compile=compile)).complete(Monitor())
    return np.array([result.points["last"] for result in results])


def bare_products(problem, trajectories, steps):
    """As many products of the same shapes, by torch's BLAS, and nothing else."""
    if problem.name == "gaussian_gan":
        x = torch.rand(trajectories, problem.dim, problem.dim, dtype=torch.float64)
        matrices = [x.clone()] * 3
    else:
        x = torch.rand(trajectories, problem.split, dtype=torch.float64)
        curvatures = [getattr(problem, m) for m in ("a1", "a2", "b1", "b2") if hasattr(problem, m)]
        matrices = [problem.coupling.T, problem.coupling, *curvatures]
    out = torch.empty_like(x)
    for _ in range(2 * steps):
        for matrix in matrices:
            torch.matmul(x, matrix, out=out)


def timed(work, *arguments):
    began = time.perf_counter()
    outcome = work(*arguments)
    return time.perf_counter() - began, outcome


def best_paces(contenders, rounds):
    """`contenders` maps a name to (a function of the steps, the steps, the trajectories)."""
    paces = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, (work, steps, trajectories) in contenders.items():
            paces[name] = min(paces[name], 1e6 * timed(work, steps)[0] / steps / trajectories)
    return paces


def compare(problem, settings, steps, rounds):
    schedules, count = schedules_for(problem, settings), settings * SEEDS
    fed, own = (JaxLoop(problem, schedules, SEEDS, own_noise) for own_noise in (False, True))
    ours, theirs = run_engine(problem, schedules, BLOCK), fed.run(BLOCK)
    np.testing.assert_allclose(theirs, ours, rtol=1e-7, atol=1e-10, err_msg="JAX differs")
    assert np.isfinite(own.run(BLOCK)).all()
    if problem.name != "gaussian_gan":
        looped = run_loop(problem, schedules[0], 0, BLOCK)
        np.testing.assert_allclose(looped, ours[0, 0], rtol=1e-7, err_msg="NumPy differs")
    short = max(1, steps // BLOCK // 8) * BLOCK  # every step of a bare loop costs the same
    paces = best_paces(
        {
            "engine": (lambda n: run_engine(problem, schedules, n), steps, count),
            "fed": (fed.run, short, count),
            "own": (own.run, short, count),
            "numpy": (lambda n: run_loop(problem, schedules[0], 0, n), short, 1),
            "products": (lambda n: bare_products(problem, count, n), short, count),
        },
        rounds,
    )
    ratios = [min(paces["fed"], paces["own"]) / paces["engine"], paces["numpy"] / paces["engine"]]
    return [f"`{problem.name}`", count, *paces.values(), *ratios]


def compare_large(problem, settings, steps, rounds):
    schedules, count = schedules_for(problem, settings), settings * SEEDS
    engine, products = best_paces(
        {
            "engine": (lambda n: run_engine(problem, schedules, n, None), steps, count),
            "products": (lambda n: bare_products(problem, count, n), max(1, steps // 4), count),
        },
        rounds,
    ).values()
    return [count, engine, products, engine / products]


def small(options):
    """Built-in games.

    DSEG runs in float64, on 10 seeds × 1, 8 or 64 settings. Times are µs for a step of one
    trajectory, the best of two rounds, once compiled. The engine's include set-up, noise and
    metrics. JAX is `jit` around `lax.scan`, with the same sharing, block structure and Wishart
    draws, in the games' own basis. It is timed on the engine's noise, where it must reach the same
    points, and on its own generator. The ratio is to the faster of those.
    """
    rows = [
        compare(problem, settings, BLOCK * max(1, int(options.size * steps / BLOCK)), 2)
        for problem in (Bilinear(), Quartic(), GaussianGAN())
        for settings, steps in STEPS.items()
    ]
    headers = ["Problem", "Trajectories", "Engine", "JAX, our noise", "JAX, its own", "NumPy"]
    return table(rows, [*headers, "Bare products", "Speed against JAX", "Against NumPy"])


def large(options):
    """A large bilinear game.

    At dimension 1,000, a step is set against its bare matrix products, in µs for one trajectory.
    The engine avoids most of them by a change of basis. A problem or a rule that cannot use that
    basis pays for them in full.
    """
    rows = [
        compare_large(Bilinear(dim=1000), settings, max(1, int(options.size * steps)), 2)
        for settings, steps in ((1, 3000), (8, 1500))
    ]
    return table(rows, ["Trajectories", "Engine", "Bare products", "Time over theirs"])


def main():
    parts = {"small": small, "large": large}
    options = parser_of(__doc__, parts).parse_args()
    publish(parts[options.part], options)


if __name__ == "__main__":
    main()
