"""Whole commands, each in a new process and a new folder, with tracking on.

sweep: 64 settings under the batched launcher, and under Hydra's basic one.
overhead: the same sweep, against a script that does its work with neither Hydra nor MLflow.
start: a tracked run of 100 steps, against the import of torch.
growth: time and peak memory with ten times the steps, seeds, jobs or stored runs.
choice: a user's game with run.compile unset, against the better of true and false, in a warm cache.
digits: the default digits_gan run, against that of an earlier commit.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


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
    return sum(json.loads(path.read_text())["engine_seconds"] for path in results)


def sweep(size):
    seconds, jobs = {}, sweep_jobs(size)
    for launcher in ("batched", "basic"):
        with tempfile.TemporaryDirectory() as folder:
            command = f"{grid(jobs)} run.steps={1e5 * size:.0f} hydra/launcher={launcher}"
            seconds[launcher] = total = measure(folder, command)[0]
            engine = engine_seconds(folder)
        print(f"{launcher:<8}{total:6.1f} s, of which {1 - engine / total:.0%} outside the engine")
    print(f"Batched is {seconds['basic'] / seconds['batched']:.1f}× as fast.\n")


def overhead(size):
    """The engine's own time is taken off both sides, so that its ups and downs cancel."""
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
    for case, rounds in cases.items():
        total, engine, share = (statistics.median(column) for column in zip(*rounds, strict=True))
        each = ", ".join(f"{share:.0%}" for *_, share in rounds)
        print(f"{case}: {total:.1f} s, engine {engine:.1f} s, Hydra + MLflow {share:.0%} ({each})")


def start(size):
    rounds = []
    for _ in range(max(1, round(7 * size))):
        with tempfile.TemporaryDirectory() as folder:
            torch = measure(folder, "", ["-c", "import torch"])[0]
            rounds.append([torch, *(measure(folder, "run run.steps=100")[0] for _ in range(2))])
    torch, new, used = (statistics.median(column) for column in zip(*rounds, strict=True))
    print(
        f"import torch: {torch:.1f} s. New store: {new / torch:.2f}×. In use: {used / torch:.2f}×."
    )


def growth(size):
    steps, jobs = 1e5 * size, max(1, round(12 * size))
    cases = {
        "steps": lambda k: (None, f"run run.steps={k * steps:.0f}"),
        "seeds": lambda k: (None, f"run run.steps={steps / 10:.0f} run.seeds={50 * k}"),
        "jobs": lambda k: (None, f"{grid(k * jobs)} run.steps={steps / 100:.0f}"),
        "stored runs, for report": lambda k: (f"{grid(k * jobs)} run.steps=200", "report"),
    }
    print("| Ten times the | Seconds | Peak MB |\n|---|---|---|")
    for name, commands in cases.items():
        figures = []
        for before, command in (commands(1), commands(10)):
            with tempfile.TemporaryDirectory() as folder:
                if before:
                    measure(folder, before)
                figures.append(measure(folder, command))
        (time1, peak1), (time10, peak10) = figures
        print(f"| {name} | {time1:.1f} → {time10:.1f} | {peak1:.0f} → {peak10:.0f} |", flush=True)


def median_seconds(folder, commands, rounds):
    """Of interleaved rounds: two timings of one short command can differ by a third."""
    times = [{name: measure(folder, c)[0] for name, c in commands.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in commands}


def choice(size):
    """A choice that has lost by 1.5× is not tried on a longer run, where it can only do worse."""
    print("| Game | Steps | Unset, s | True | False | Unset over the better |")
    print("|---" * 6 + "|")
    for kind in ("gan", "formula"):
        game = f"run problem=custom problem.factory=game.py:make problem.kind={kind} run.seeds=1"
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(Path(__file__).with_name("user_games.py"), Path(folder, "game.py"))
            game += " schedule=constant schedule.gamma1=0.02 schedule.eta1=0.01 run.force=true"
            measure(folder, f"{game} run.steps=5 run.compile=true")
            choices = ["null", "true", "false"]
            for steps in (max(2, round(size * 10**power)) for power in (3, 4, 5)):
                commands = {c: f"{game} run.steps={steps} run.compile={c}" for c in choices}
                times = median_seconds(folder, commands, max(1, round(5 * size)))
                cells = [
                    f"{times[c]:.1f}" if c in times else "–" for c in ("null", "true", "false")
                ]
                better = min(seconds for c, seconds in times.items() if c != "null")
                print(
                    "", kind, f"{steps:,}", *cells, f"{times['null'] / better:.2f}", "", sep=" | "
                )
                if times.get("false", 0) > 1.5 * times["true"] and steps > 1000:
                    choices = ["null", "true"]


def digits(size, commit):
    command = f"run problem=digits_gan run.steps={20_000 * size:.0f}"
    with tempfile.TemporaryDirectory() as earlier:
        root = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        cases = {"this": {}, commit: {"PYTHONPATH": f"{earlier}/src"}}
        for name in ["this", "this", commit, "this"]:  # the first fills the cache
            with tempfile.TemporaryDirectory() as folder:
                cache = {"TORCHINDUCTOR_CACHE_DIR": f"{earlier}/cache"}
                total = measure(folder, command, **cases[name] | cache)[0]
                print(f"{name}: {total:.1f} s, engine {engine_seconds(folder, 'outputs'):.1f} s")


def main():
    parts = {
        "sweep": sweep,
        "overhead": overhead,
        "start": start,
        "growth": growth,
        "choice": choice,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=[*parts, "digits"])
    parser.add_argument("--size", type=float, default=1, help="a factor on the amount of work")
    parser.add_argument("--commit", default="9868a3e", help="the earlier one, for digits")
    options = parser.parse_args()
    if options.what == "digits":
        digits(options.size, options.commit)
    else:
        parts[options.what](options.size)


if __name__ == "__main__":
    main()
