"""DSEG's throughput in the engine, against JAX, a NumPy loop and the bare matrix products.

Times are µs per step of one trajectory, the best of a few interleaved rounds. The engine's include
its set-up, noise and metrics. Compiling is timed apart, for both the engine and JAX.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import torch
from jax_loop import BLOCK, JaxLoop
from numpy_loop import run_loop
from tabulate import tabulate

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
    compiling, ours = timed(run_engine, problem, schedules, BLOCK)
    jax_compiling, theirs = timed(fed.run, BLOCK)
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
    times = f"{compiling:.1f}, {jax_compiling:.1f}"
    return [problem.name, count, *paces.values(), *(f"{r:.1f}×" for r in ratios), times]


def compare_large(problem, settings, steps, rounds):
    schedules, count = schedules_for(problem, settings), settings * SEEDS
    engine, products = best_paces(
        {
            "engine": (lambda n: run_engine(problem, schedules, n, None), steps, count),
            "products": (lambda n: bare_products(problem, count, n), max(1, steps // 4), count),
        },
        rounds,
    ).values()
    return [count, engine, products, f"{engine / products:.2f}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=float, default=1, help="a factor on the number of steps")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--only", choices=["bilinear", "quartic", "gaussian_gan", "large"])
    options = parser.parse_args()
    rows = [
        compare(
            problem, settings, BLOCK * max(1, int(options.size * steps / BLOCK)), options.rounds
        )
        for problem in (Bilinear(), Quartic(), GaussianGAN())
        for settings, steps in STEPS.items()
        if options.only in (None, problem.name)
    ]
    headers = ["problem", "trajectories", "engine", "JAX, our noise", "JAX, its own", "NumPy"]
    headers += ["products", "vs best JAX", "vs NumPy", "compiling, s"]
    print(tabulate(rows, headers, "pipe", floatfmt=".2f"), end="\n\n")
    if options.only in (None, "large"):
        large = Bilinear(dim=1000)
        rows = [
            compare_large(large, settings, max(1, int(options.size * steps)), options.rounds)
            for settings, steps in ((1, 3000), (8, 1500))
        ]
        headers = ["trajectories at dimension 1,000", "engine", "products", "ratio"]
        print(tabulate(rows, headers, "pipe", floatfmt=".0f"))


if __name__ == "__main__":
    main()
