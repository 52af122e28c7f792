"""Whole commands, each in a new process and a new folder, with tracking on."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from record import DOCS, parser_of, publish, table


def measure(folder, command, program=("-m", "saddlelab"), **environment):
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *program, *command.split()],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        env=os.environ | environment,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def etas(jobs):
    return ",".join(f"{0.05 + 0.1 * k / jobs:.5f}" for k in range(jobs))


def grid(jobs):
    return f"run -m schedule.eta1={etas(jobs)}"


def sweep_jobs(size):
    return max(2, round(64 * min(1, 10 * size)))


def engine_seconds(folder, under="multirun"):
    results = Path(folder).glob(f"{under}/**/result.json")
    summaries = (json.loads(path.read_text()) for path in results)
    return sum(own["engine_seconds"] / own["batch_size"] for own in summaries)


def sweep(options):
    """A grid.

    This whole command runs 64 settings on `bilinear`, with 10 seeds and 10⁵ steps, and tracks them
    in a new store. It runs under the default launcher and under Hydra's basic one.
    """
    seconds, size, jobs = {}, options.size, sweep_jobs(options.size)
    for launcher in ("batched", "basic"):
        with tempfile.TemporaryDirectory() as folder:
            command = f"{grid(jobs)} run.steps={1e5 * size:.0f} hydra/launcher={launcher}"
            seconds[launcher] = measure(folder, command)[0]
    rows = [[f"`{name}`", own, seconds["basic"] / own] for name, own in seconds.items()]
    return table(rows, ["Launcher", "Seconds", "Speed against `basic`"])


def overhead(options):
    """What Hydra and MLflow cost.

    The same grid is set against a script that imports torch, runs the batch and writes the same
    files without them. The engine's time is taken off both sides, so that its ups and downs cancel.
    Figures are medians of five rounds. `tracking.enabled=false` saves MLflow's part.
    """
    size = options.size
    jobs, steps = sweep_jobs(size), f"{1e5 * size:.0f}"
    command = f"{grid(jobs)} run.steps={steps} run.force=true"
    cases = {"a new store": [], "a store in use": []}
    for _ in range(max(1, round(5 * size))):
        with tempfile.TemporaryDirectory() as folder:
            script = [Path(__file__).with_name("bare_sweep.py").absolute()]
            rest = measure(folder, f"{etas(jobs)} {steps}", script)[0] - engine_seconds(folder)
            for rounds in cases.values():
                before = engine_seconds(folder)
                total = measure(folder, command)[0]
                engine = engine_seconds(folder) - before
                rounds.append((total, engine, 1 - (engine + rest) / total))
    rows = []
    for case, rounds in cases.items():
        total, engine, share = (statistics.median(column) for column in zip(*rounds, strict=True))
        rows.append([case, total, engine, f"{share:.0%}"])
    return table(rows, ["In", "Command, s", "Engine, s", "Share of Hydra and MLflow"])


def start(options):
    """Starting up.

    A tracked run of 100 steps spends most of its time importing torch and MLflow. Figures are
    medians of seven rounds.
    """
    rounds = []
    for _ in range(max(1, round(7 * options.size))):
        with tempfile.TemporaryDirectory() as folder:
            torch = measure(folder, "", ["-c", "import torch"])[0]
            rounds.append([torch, *(measure(folder, "run run.steps=100")[0] for _ in range(2))])
    torch, new, used = (statistics.median(column) for column in zip(*rounds, strict=True))
    headers = ["Importing torch, s", "A run in a new store, over that", "In a used store"]
    return table([[torch, new / torch, used / torch]], headers)


def growth(options):
    """Ten times the work.

    The smaller cases are 10⁵ steps, 50 seeds, and 12 jobs or stored runs. They are mostly start-up.
    """
    steps, jobs, rows = 1e5 * options.size, max(1, round(12 * options.size)), []
    cases = {
        "steps": lambda k: (None, f"run run.steps={k * steps:.0f}"),
        "seeds": lambda k: (None, f"run run.steps={steps / 10:.0f} run.seeds={50 * k}"),
        "jobs": lambda k: (None, f"{grid(k * jobs)} run.steps={steps / 100:.0f}"),
        "stored runs, for report": lambda k: (f"{grid(k * jobs)} run.steps=200", "report"),
    }
    for name, commands in cases.items():
        figures = []
        for before, command in (commands(1), commands(10)):
            with tempfile.TemporaryDirectory() as folder:
                if before:
                    measure(folder, before)
                figures.append(measure(folder, command))
        (time1, peak1), (time10, peak10) = figures
        rows.append([name, f"{time1:.1f} → {time10:.1f}", f"{peak1:.0f} → {peak10:.0f}"])
    return table(rows, ["Ten times the", "Seconds", "Peak MB"])


def median_seconds(folder, commands, rounds):
    """Of interleaved rounds: two timings of one short command can differ by a third."""
    times = [{name: measure(folder, c)[0] for name, c in commands.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in commands}


def choice(options):
    """The choice of compiling.

    These are whole commands on the small GAN and the formula, in seconds, with a warm cache. Each
    is the median of interleaved rounds. Once `run.compile=false` has lost by 1.5×, it is not tried
    on a longer run.
    """
    size, rows = options.size, []
    for kind in ("gan", "formula"):
        game = f"run problem=custom problem.factory=game.py:make problem.kind={kind} run.seeds=1"
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(Path(__file__).with_name("user_games.py"), Path(folder, "game.py"))
            game += " schedule=constant schedule.gamma1=0.02 schedule.eta1=0.01 run.force=true"
            measure(folder, f"{game} run.steps=5 run.compile=true")
            choices = ["null", "true", "false"]
            for steps in (max(2, round(size * 10**power)) for power in (3, 4, 5)):
                commands = {c: f"{game} run.steps={steps} run.compile={c}" for c in choices}
                times = median_seconds(folder, commands, max(1, round(3 * size)))
                cells = [
                    f"{times[c]:.1f}" if c in times else "–" for c in ("null", "true", "false")
                ]
                better = min(seconds for c, seconds in times.items() if c != "null")
                rows.append([kind, f"{steps:,}", *cells, times["null"] / better])
                if times.get("false", 0) > 1.5 * times["true"] and steps > 1000:
                    choices = ["null", "true"]
    return table(rows, ["Game", "Steps", "Unset", "`true`", "`false`", "Unset over the better"])


def digits(options):
    """The digits GAN.

    This is the whole command `saddlelab run problem=digits_gan`, with 20,000 steps.
    """
    command, rows = f"run problem=digits_gan run.steps={20_000 * options.size:.0f}", []
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "warm"):
            with tempfile.TemporaryDirectory() as folder:
                total = measure(folder, command, TORCHINDUCTOR_CACHE_DIR=cache)[0]
                rows.append([state, total, engine_seconds(folder, "outputs")])
    return table(rows, ["Compiler's cache", "Command, s", "Engine, s"])


def paper(options):
    """The paper's claims.

    `saddlelab reproduce` computes each verdict from runs of the paper's size. A simulation can
    support a theorem, but cannot prove it. The same run draws
    [the five figures](how-to/reproduce.md).
    """
    with tempfile.TemporaryDirectory() as folder:
        seconds, made = measure(folder, "reproduce")[0], Path(folder, "reproduction")
        claims = json.loads((made / "claims.json").read_text())
        for figure in made.glob("figure*.png") if options.record else ():
            shutil.copy(figure, DOCS / "figures")
    cells = [
        [c["claim"], c["expected"], c["measured"], "yes" if c["holds"] else "no"] for c in claims
    ]
    return (
        f"The runs take {seconds / 60:.0f} minutes, and support "
        f"{sum(claim['holds'] for claim in claims)} of the {len(claims)} claims.\n\n"
        + table(cells, ["Claim", "Expected", "Measured", "Supported"])
    )


def main():
    parts = {
        part.__name__: part for part in (sweep, overhead, start, growth, choice, digits, paper)
    }
    options = parser_of(__doc__, parts).parse_args()
    publish(parts[options.part], options)


if __name__ == "__main__":
    main()
