"""The commands, their flags and their help. Each names the function that does its work."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

from saddlelab.version import __version__

COMPOSING = ("run", "sweep", "leaderboard", "reproduce")  # these take overrides
_OVERRIDES = "Config keys may follow, as KEY=VALUE. `saddlelab run --help` shows them."
_STORE = "the MLflow store (default: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db)"
_REPEATABLE: dict[str, Any] = {"action": "append", "default": []}


def parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The program's, and each command's by its name."""
    parser = argparse.ArgumentParser(
        prog="saddlelab",
        description="Run, tune and compare optimizers for stochastic min-max problems.",
        epilog="Start with: saddlelab sweep compare_bilinear",
    )
    parser.add_argument("--version", action="version", version=f"saddlelab {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")

    def command(
        name: str, action: str, line: str, *examples: str, more: str = "", out: str = ""
    ) -> argparse.ArgumentParser:
        paragraphs = [f"{line.capitalize()[0]}{line[1:]}. {more}"]
        paragraphs += [_OVERRIDES] * (name in COMPOSING)
        added = commands.add_parser(
            name,
            help=line,
            description="\n\n".join(textwrap.fill(text, 78) for text in paragraphs),
            epilog="\n  ".join(["examples:", *(f"saddlelab {name} {e}".strip() for e in examples)]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=name != "run",  # its help is Hydra's, from conf/config.yaml
            allow_abbrev=False,
        )
        added.set_defaults(action=action)
        if out:
            where = "the folder to write to (default: %(default)s)"
            added.add_argument("--out", type=Path, default=Path(out), metavar="FOLDER", help=where)
        if name in COMPOSING:
            allow = "let a config's _target_ name this code of yours, such as a callback"
            added.add_argument("--allow", metavar="NAME", help=allow, **_REPEATABLE)
        return added

    solve = command(
        "solve",
        "cli.solve:command",
        "find the best strategies of a payoff table, with bounds on its value",
        "wins.csv --row-player max",
        "losses.npy --tol 1e-6 --json",
        more="It adds no noise, and writes no file without --out. The exit status is 1 if the "
        "gap stays above the tolerance.",
    )
    _add_solve_flags(solve)
    command("run", "cli.app:run", "run one job, or with -m a grid")
    sweep = command(
        "sweep",
        "cli.app:sweep",
        "run a ready-made grid, or tune a method",
        "compare_bilinear",
        "tune optimizer=og run.steps=1e4 hydra.sweeper.n_trials=40",
    )
    sweep.add_argument("name", help="a sweep from `saddlelab list`, or the path of a YAML file")
    board = command(
        "leaderboard",
        "cli.app:leaderboard",
        "tune several methods alike, and rank them",
        "problem=bilinear optimizer=dseg,og hydra.sweeper.n_trials=16",
        "--suite quick optimizer.factory=method.py:MyMethod",
        more="With no arguments it tunes every method on seven problems, which takes long.",
        out="leaderboard",
    )
    suites = "rank on unseen instances of a suite's games: quick (a minute) or full (under ten)"
    board.add_argument("--suite", metavar="NAME", help=suites)
    redo = command(
        "redo",
        "cli.summary:redo",
        "hold a leaderboard again, from nothing but its folder",
        "leaderboard",
        more="It runs the code that the folder holds, so redo only a folder that you trust.",
        out="redone",
    )
    redo.add_argument("folder", type=Path, metavar="FOLDER", help="of a leaderboard")
    report = command(
        "report",
        "lab.reporting:report",
        "make a page, figures and tables from tracked runs, or from a folder",
        "--parent compare_bilinear --x calls",
        "--size 3.3 2.5 --title '' --label dseg 'DSEG (ours)'",
        "leaderboard --against og",
        more="A run must meet every one of --experiment, --parent and --filter that you give.",
        out="report",
    )
    _add_report_flags(report)
    paper = command(
        "reproduce",
        "cli.reproduce:reproduce",
        "redo the paper's five figures, and check its claims",
        "--quick",
        out="reproduction",
    )
    quick = "sample 10,000 steps, where the paper has 100,000 or more"
    paper.add_argument("--quick", action="store_true", help=quick)
    check = command(
        "check",
        "lab.check:command",
        "see whether your method or game batches, compiles and resumes",
        "method.py:MyMethod",
        "method.py:MyMethod game.py:make",
        more="The exit status is 1 if it does not batch, resume or count its calls rightly.",
    )
    subject = "a method, a game, or one of each; by name, or as FILE.py:NAME"
    check.add_argument("subjects", nargs="+", metavar="WHAT", help=subject)
    slow = "also run torch's compiler on a network, which takes a minute"
    check.add_argument("--compile", action="store_true", help=slow)
    command(
        "list", "lab.catalogue:listing", "show the problems, optimizers, schedules and sweeps", ""
    )
    ui = command("ui", "tracking.ui:serve", "browse the tracked runs in MLflow", "--port 5001")
    ui.add_argument("--port", type=int, default=5000, help="the port on 127.0.0.1 (default: 5000)")
    ui.add_argument("--uri", help=_STORE)
    sync = command(
        "sync", "lab.sync:sync", "log the results that were computed while MLflow was down", ""
    )
    where = "where to look for them (default: the current folder)"
    sync.add_argument("folders", nargs="*", type=Path, metavar="FOLDER", help=where)
    sync.add_argument("--uri", help="the MLflow store (default: the one they were meant for)")
    return parser, dict(commands.choices)


def _add_solve_flags(solve: argparse.ArgumentParser) -> None:
    solve.add_argument("file", metavar="FILE", help="the table of a two-player, zero-sum game")
    whose = "whether the row player wants the cells low or high (default: min; max for Gambit)"
    solve.add_argument("--row-player", choices=["min", "max"], help=whose)
    gap = "the widest gap between the bounds (default: about 1e-9 of the cells' range)"
    solve.add_argument("--tol", type=float, help=gap)
    cap = "the most products with the table (default: %(default)s)"
    solve.add_argument("--calls", type=float, default=100_000, metavar="N", help=cap)
    form: dict[str, Any] = {"action": "store_const", "const": "json", "default": "text"}
    solve.add_argument("--json", dest="form", help="print JSON, with every action", **form)
    solve.add_argument("--out", type=Path, metavar="FOLDER", help="also save the result there")
    layout = "state the file's layout, as in header=true index=false sep=tab decimal=comma skip=2"
    solve.add_argument("layout", nargs="*", metavar="OPTION=VALUE", help=layout)


def _add_report_flags(report: argparse.ArgumentParser) -> None:
    saved = "a run, a sweep or a leaderboard, in place of tracked runs"
    report.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help=saved)
    rival = "in a leaderboard, set your method against this rival"
    report.add_argument("--against", metavar="METHOD", help=rival)
    runs = report.add_argument_group("which runs")
    usual = (
        "the experiment (default: MLFLOW_EXPERIMENT_NAME, or else saddlelab; with --parent, all)"
    )
    runs.add_argument("--experiment", metavar="NAME", help=usual)
    sweep = "a sweep's run id, or the name of its latest run; repeat it to combine sweeps"
    runs.add_argument("--parent", metavar="SWEEP", help=sweep, **_REPEATABLE)
    condition = "an MLflow search filter, such as \"params.optimizer = 'dseg'\""
    runs.add_argument("--filter", dest="condition", metavar="FILTER", help=condition)
    runs.add_argument("--uri", help=_STORE)
    curve = report.add_argument_group("which curve")
    along = "what the x axis counts (default: steps, or calls for a leaderboard)"
    curve.add_argument("--x", choices=["steps", "calls", "seconds"], help=along)
    over = "of the seeds (default: mean)"
    curve.add_argument("--centre", choices=["mean", "median"], help=over)
    band = "the band's ends (default: a standard deviation, or for a median the quartiles)"
    curve.add_argument("--quantiles", nargs=2, type=float, metavar=("LOW", "HIGH"), help=band)
    curve.add_argument("--metric", help="such as field_norm2 (default: each run's main one)")
    curve.add_argument("--output", help="such as last or average (default: each run's main one)")
    look = report.add_argument_group("the figure", "In any text, $...$ is mathematics.")
    for flag, dest, value, text in (
        ("--label", "labels", "TEXT", "another name for a run or a method; repeatable"),
        ("--color", "colors", "COLOR", "a matplotlib colour for one; repeatable"),
    ):
        each: dict[str, Any] = _REPEATABLE | {"nargs": 2, "metavar": ("NAME", value)}
        look.add_argument(flag, dest=dest, help=text, **each)
    inches = "the whole figure's size, in inches"
    look.add_argument("--size", nargs=2, type=float, metavar=("WIDTH", "HEIGHT"), help=inches)
    place = "below, beside, none, or a place inside such as 'lower left'"
    look.add_argument("--legend", metavar="WHERE", help=place)
    across = "how many panels stand side by side (default: up to 4)"
    look.add_argument("--columns", type=int, metavar="N", help=across)
    look.add_argument("--title", metavar="TEXT", help="the title; '' removes it")
    for axis in "xy":
        look.add_argument(f"--{axis}label", metavar="TEXT", help=f"the {axis} axis's label")
        look.add_argument(f"--{axis}scale", choices=["log", "linear"], help="its scale")
        ends: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")}
        look.add_argument(f"--{axis}lim", help="its ends", **ends)
