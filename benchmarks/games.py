"""Users' own games in the engine, against the plain PyTorch loop and against JAX.

Times are µs per step of one trajectory, the median of a few interleaved rounds. The engine's are of
whole runs, with tracing, batches and about 200 records; a plain loop records nothing. The first
run's compiling is timed apart.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
import user_games
from tabulate import tabulate
from user_games import ETA, FEATURES, GAMMA, formula, gan, optimizer_loop, plain_loop

from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG
from saddlelab.schedules import Power


def sizes_of(settings):
    return [(GAMMA, ETA * share) for share in np.linspace(1, 0.3, settings).tolist()]


def run_engine(game, steps, settings=1, seeds=1, compile=True):
    batch = [Setting(DSEG(), Power(*sizes, 0, 0)) for sizes in sizes_of(settings)]
    plan = Plan(steps, seeds, dtype="float32", compile=compile)
    results = start_run(game, batch, plan).complete(Monitor())
    assert not any("looped" in result.notes for result in results)
    assert all(result.status == "finished" for result in results)
    return np.array([result.points["last"] for result in results])


def seconds_of(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


class Race:
    def __init__(self, options):
        self._size, self._rounds = options.size, options.rounds
        self._entries, self.compiling = {}, {}

    def steps(self, usual):
        return max(3, int(self._size * usual))

    def add(self, name, work, steps, trajectories=1):
        self._entries[name] = work, steps * trajectories

    def add_loop(self, name, parts, steps):
        self.add(name, partial(plain_loop, parts, self.steps(steps)), self.steps(steps))

    def add_engine(self, name, parts, steps, settings=1, seeds=1, compile=True):
        run = partial(run_engine, parts.game(), settings=settings, seeds=seeds, compile=compile)
        self.compiling[name] = seconds_of(partial(run, 3))
        self.add(name, partial(run, self.steps(steps)), self.steps(steps), settings * seeds)

    def paces(self):
        rounds = [
            [1e6 * seconds_of(work) / count for work, count in self._entries.values()]
            for _ in range(self._rounds)
        ]
        return dict(zip(self._entries, np.median(rounds, 0), strict=True))


def show(rows, headers):
    print(tabulate(rows, headers, "pipe", floatfmt=".3g"), end="\n\n")


def small_gan(options):
    from jax_gan import JaxGAN

    ours, theirs = (
        run_engine(gan().game(), 20, 2, 2, False),
        JaxGAN(gan(), sizes_of(2), 2, 20).run(),
    )
    np.testing.assert_allclose(theirs, ours, atol=1e-5, err_msg="JAX differs")
    race, shapes = Race(options), {(1, 1): 10_000, (1, 8): 3000, (8, 4): 2000}
    race.add_loop("loop", gan(), 1000)
    for (settings, seeds), steps in shapes.items():
        race.add_engine((settings, seeds), gan(), steps, settings, seeds)
        jax = JaxGAN(gan(), sizes_of(settings), seeds, race.steps(steps / 4))
        jax.run()
        race.add(("jax", settings, seeds), jax.run, race.steps(steps / 4), settings * seeds)
    pace = race.paces()
    rows = [
        [f"{key[0]} × {key[1]}", *(round(pace[k]) for k in (key, "loop", ("jax", *key)))]
        + [pace[other] / pace[key] for other in ("loop", ("jax", *key))]
        + [race.compiling[key]]
        for key in shapes
    ]
    headers = ["settings × seeds", "engine", "loop", "JAX", "vs loop", "vs JAX", "compiling, s"]
    show(rows, headers)


def features(options):
    race, kinds = Race(options), (None, *FEATURES)
    for kind in kinds:
        race.add_loop((kind, "loop"), gan(kind), 400)
        race.add_engine((kind, 1), gan(kind), 4000)
        race.add_engine((kind, 8), gan(kind), 2000, seeds=8)
    pace = race.paces()
    rows = [
        [kind or "none", *(round(pace[kind, key]) for key in ("loop", 1, 8))]
        + [pace[kind, "loop"] / pace[kind, seeds] for seeds in (1, 8)]
        + [pace[kind, seeds] / pace[None, seeds] for seeds in (1, 8)]
        + [race.compiling[kind, 8]]
        for kind in kinds
    ]
    headers = ["with", "loop", "1 seed", "8 seeds", "vs loop, 1", "vs loop, 8"]
    show(rows, [*headers, "time over none, 1", "time over none, 8", "compiling, s"])


def formulas(options):
    race, noises = Race(options), ("sigma", "sample", "loss")
    for noise in noises:
        race.add_loop((noise, "loop"), formula(noise), 2000)
        for seeds in (1, 10):
            race.add_engine((noise, seeds), formula(noise), 300_000 / seeds**0.5, seeds=seeds)
    pace = race.paces()
    rows = [
        [noise, *(pace[noise, key] for key in ("loop", 1, 10))]
        + [round(pace[noise, "loop"] / pace[noise, seeds]) for seeds in (1, 10)]
        + [race.compiling[noise, 1]]
        for noise in noises
    ]
    show(
        rows,
        ["noise by", "loop", "1 seed", "10 seeds", "vs loop, 1", "vs loop, 10", "compiling, s"],
    )


def uncompiled(options):
    """Each round's ratio is of neighbours in time, since these runs are short."""
    kinds = {"GAN": gan, **{f: partial(gan, f) for f in FEATURES}, "formula": formula}
    rows = []
    for name, make in kinds.items():
        game, row = make().game(), [name]
        run_engine(game, 3, compile=False)
        for usual, rounds in ((200, 5), (2000, 2)):
            steps = Race(options).steps(usual)
            works = (
                partial(plain_loop, make(), steps),
                partial(run_engine, game, steps, compile=False),
                partial(plain_loop, make(), steps, set(Plan(steps).record_steps())),
            )
            times = [[*map(seconds_of, works)] for _ in range(rounds * options.rounds)]
            bare, ours, measuring = np.array(times).T
            row += [np.median(ours / measuring), np.median(ours / bare)]
        rows.append([*row, round(1e6 * np.median(bare) / steps)])
    headers = ["uncompiled, 1 seed", "200 steps: over a measuring loop", "over a bare loop"]
    show(rows, [*headers, "2,000 steps: over a measuring loop", "over a bare loop", "bare loop"])


def _large_run(model, engine, steps):
    """In a process of its own, whose peak memory is then the run's."""
    torch.optim.SGD([torch.zeros(1)], 1)  # both then hold the modules that this imports
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    parts = getattr(user_games, model)()
    count = sum(weight.numel() for own in parts.weights() for weight in own)
    if engine:
        seconds = seconds_of(lambda: run_engine(parts.game(), steps, compile=None))
    else:
        seconds = seconds_of(lambda: optimizer_loop(parts, steps))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return count, seconds / steps, peak / 1024, (peak - idle) / 1024


def large(options):
    rows, steps, fresh = [], Race(options).steps(25), multiprocessing.get_context("spawn")
    for model in ("convolutional", "transformer"):
        figures = {False: [], True: []}
        for engine in [False, True] * options.rounds:
            with ProcessPoolExecutor(1, fresh) as pool:
                figures[engine].append(pool.submit(_large_run, model, engine, steps).result())
        loop, ours = (np.median(figures[engine], 0) for engine in (False, True))
        rows.append([model, f"{loop[0]:,.0f}", loop[1], round(loop[2]), *(ours / loop)[1:]])
    headers = ["model", "parameters", "loop, s a step", "loop, peak MB", "time over it"]
    show(rows, [*headers, "peak over it", "the same, above an idle process"])


def main():
    parts = {"gan": small_gan, "features": features, "formula": formulas}
    parts |= {"uncompiled": uncompiled, "large": large}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=float, default=1, help="a factor on the number of steps")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    for name, part in parts.items():
        if options.only in (None, name):
            part(options)


if __name__ == "__main__":
    main()
