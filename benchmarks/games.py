"""Users' own games in the engine, against the plain PyTorch loop and against JAX."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
import user_games
from record import parser_of, publish, table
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
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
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


def small_gan(options):
    """A small GAN.

    This is an ordinary `Game`: two 3-layer tanh networks of width 32, batches of 64, and DSEG in
    float32. Times are µs for a step of one trajectory, the median of interleaved rounds. The
    engine's are of whole runs, with tracing, drawing the batches and 200 records. The plain PyTorch
    loop records nothing. Nor does JAX (`jit` of `vmap` of `scan`), which gets the same batches
    ready drawn and must reach the same points. A speed under 1× means that the engine is slower.
    """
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
    headers = ["Settings × seeds", "Engine", "Loop", "JAX", "Speed against the loop"]
    return table(rows, [*headers, "Against JAX", "Compiling, s"])


def on_a_gpu(options):
    """GANs on a GPU.

    The players and the draws are on the GPU, for both the engine and the plain loop. Times are µs
    for a step of one trajectory, the median of interleaved rounds. The DCGAN has 10⁷ parameters.
    """
    if not torch.cuda.is_available():
        raise SystemExit("gpu: torch sees no CUDA device")
    device, race = "cuda", Race(options)
    makers = {"small GAN": partial(gan, None), "DCGAN": user_games.convolutional}
    cases = [
        *(
            ("small GAN", *shape, compile)
            for shape in ((1, 1), (1, 8), (32, 8))
            for compile in (False, True)
        ),
        ("DCGAN", 1, 1, False),
    ]
    for name, make in makers.items():
        plain_loop(make(device), 3)
        race.add_loop(name, make(device), 200)
    for case in cases:
        race.add_engine(
            case, makers[case[0]](device), 200 if case[0] == "DCGAN" else 1000, *case[1:]
        )
    pace, rows = race.paces(), []
    for case in cases:
        name, settings, seeds, compile = case
        times = [pace[case], pace[name], pace[name] / pace[case]]
        rows.append([name, f"{settings} × {seeds}", "yes" if compile else "no", *times])
    headers = ["Game", "Settings × seeds", "Compiled", "Engine", "Loop", "Speed against the loop"]
    return f"{table(rows, headers)}\n\nThe GPU is an {torch.cuda.get_device_name()}."


def features(options):
    """Penalties, dropout and normalisation.

    The small GAN gains one feature at a time, and so does its plain loop. Times are µs for a step
    of one trajectory.
    """
    race, kinds = Race(options), (None, *FEATURES)
    for kind in kinds:
        race.add_loop((kind, "loop"), gan(kind), 400)
        race.add_engine((kind, 1), gan(kind), 4000)
        race.add_engine((kind, 8), gan(kind), 2000, seeds=8)
    pace = race.paces()
    rows = [
        [kind or "none", *(round(pace[kind, key]) for key in ("loop", 1, 8))]
        + [pace[kind, "loop"] / pace[kind, seeds] for seeds in (1, 8)]
        for kind in kinds
    ]
    headers = ["With", "Loop", "1 seed", "8 seeds", "Speed against the loop, 1 seed", "8 seeds"]
    return table(rows, headers)


def formulas(options):
    """A formula.

    A loss in two coordinates runs against its plain loop. Times are µs for a step of one
    trajectory. With noise from `sample` or from `torch.randn` in the loss, most of the time goes to
    seeding torch's generator and drawing from it.
    """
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
    headers = ["Noise from", "Loop", "1 seed", "10 seeds", "Speed against the loop, 1 seed"]
    return table(rows, [*headers, "10 seeds", "Compiling, s"])


def uncompiled(options):
    """Without compiling.

    Each cell is one uncompiled seed's time over a plain loop's, so above 1 the engine is slower.
    A run of 200 steps records at every step, so it also meets a loop that takes the same metric.
    """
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
        rows.append(row)
    headers = ["Game", "200 steps, over a loop that measures", "Over a bare loop"]
    return table(rows, [*headers, "2,000 steps, over a loop that measures", "Over a bare loop"])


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
    """Large models.

    Models this large are not compiled. Each run of 25 steps has a process of its own, and is set
    against a loop with `torch_optim.DSEG`.
    """
    rows, steps, fresh = [], Race(options).steps(25), multiprocessing.get_context("spawn")
    for model in ("convolutional", "transformer"):
        figures = {False: [], True: []}
        for engine in [False, True] * options.rounds:
            with ProcessPoolExecutor(1, fresh) as pool:
                figures[engine].append(pool.submit(_large_run, model, engine, steps).result())
        loop, ours = (np.median(figures[engine], 0) for engine in (False, True))
        rows.append([model, f"{loop[0]:,.0f}", loop[1], round(loop[2]), *(ours / loop)[1:]])
    headers = ["Model", "Parameters", "Loop, s a step", "Loop, peak MB", "Time over the loop's"]
    return table(rows, [*headers, "Peak memory over the loop's", "The same, above idle"])


def main():
    parts = {"gan": small_gan, "features": features, "formula": formulas, "gpu": on_a_gpu}
    parts |= {"uncompiled": uncompiled, "large": large}
    parser = parser_of(__doc__, parts)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    publish(parts[options.part], options)


if __name__ == "__main__":
    main()
