"""The `saddlelab` command. Each subcommand imports what it needs, so that help answers at once."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from saddlelab.cli.gc_freeze import freeze_imports
from saddlelab.cli.locales import restart_for_unreadable_names, spell_out_unwritable
from saddlelab.core.errors import InputError
from saddlelab.credentials import hide_secret_variables, scrub, scrub_log_records
from saddlelab.lab.signals import stopping_on_signals
from saddlelab.version import __version__

_COMPLETING = ("-sc", "--shell-completion")


def _run(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.cli.app import run

    run(overrides, options.allow)


def _sweep(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.cli.arguments import is_inspecting, sweep_override

    mode = [] if is_inspecting(overrides) else ["--multirun"]
    _run(options, [*mode, sweep_override(options.name), *overrides])


def _complete(words: list[str], commands: Sequence[str]) -> None:
    """Hydra's shell function asks the bare program, with the whole line in COMP_LINE."""
    from saddlelab.cli.app import run
    from saddlelab.lab.catalogue import shipped

    if any("query=" in word for word in words):
        line = os.environ.get("COMP_LINE", "")
        *before, last = line.split()[1:] + [""] * (line.endswith(" ") or " " not in line)
        if before in ([], ["sweep"]):
            choices = shipped("sweep") if before else commands
            print(*(choice for choice in choices if choice.startswith(last)))
            return
        if before[0] not in ("run", "sweep", "leaderboard", "reproduce") or last.startswith("-"):
            return
        overrides = [word for word in before if "=" in word and not word.startswith("-")]
        os.environ["COMP_LINE"] = " ".join(["saddlelab", *overrides, last])
    run(words[words[0] == "run" :], program="saddlelab")


def _list(options: argparse.Namespace) -> None:
    from saddlelab.lab.catalogue import listing

    print(listing())


def _check(options: argparse.Namespace) -> None:
    from saddlelab.lab.check import check, named
    from saddlelab.lab.user_code import blaming_user_code

    with blaming_user_code():
        print(findings := check(*map(named, options.subjects), compile=options.compile))
    if not findings.ok:
        sys.exit(1)


def _ui(options: argparse.Namespace) -> None:
    from saddlelab.tracking.ui import serve

    serve(options.uri, options.port)


def _sync(options: argparse.Namespace) -> None:
    from saddlelab.lab.sync import sync

    print(f"Logged {sync(options.folders or [Path()], options.uri)} results.")


def _report(options: argparse.Namespace) -> None:
    from saddlelab.lab.reporting import report

    given = {k: v for k, v in vars(options).items() if k not in ("action", "takes_overrides")}
    given |= {key: dict(given[key]) for key in ("labels", "colors")}
    note, files = report(given.pop("out").expanduser(), **given)
    print(note)
    for kind, paths in files.items():
        print(f"{kind + ':':<9}{', '.join(map(str, paths))}")


def _reproduce(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.cli.reproduce import reproduce

    reproduce(options.out, overrides, options.allow, quick=options.quick)


def _leaderboard(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.cli.arguments import quoted
    from saddlelab.lab.ranking.suites import suite_named

    options.name = "leaderboard"
    if options.suite:
        trials = suite_named("--suite", options.suite).trials
        own = [f"hydra.sweeper.suite={options.suite}", f"hydra.sweeper.n_trials={trials}"]
        overrides = [*own, *overrides]
    _sweep(options, [f"hydra.sweep.dir={quoted(str(options.out))}", *overrides])


def _parser() -> tuple[argparse.ArgumentParser, list[str]]:
    """And the names of its commands."""
    parser = argparse.ArgumentParser(
        prog="saddlelab",
        description="Run, tune and compare optimizers for stochastic min-max problems.",
        epilog="Start with: saddlelab sweep compare_bilinear",
    )
    parser.add_argument("--version", action="version", version=f"saddlelab {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, action: object, text: str, *, overrides: bool = False, own_help: bool = True
    ) -> argparse.ArgumentParser:
        epilog = "Config overrides, such as run.steps=1e4, may follow." if overrides else None
        added = commands.add_parser(
            name, help=text, description=text, epilog=epilog, add_help=own_help, allow_abbrev=False
        )
        added.set_defaults(action=action, takes_overrides=overrides)
        if overrides:
            allow = (
                "let a config's _target_ name this code of yours, such as a callback; repeatable"
            )
            added.add_argument("--allow", action="append", default=[], metavar="NAME", help=allow)
        return added

    uri_help = "the MLflow store (default: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db)"
    command("run", _run, "run one job, or with -m a grid", overrides=True, own_help=False)
    sweep = command("sweep", _sweep, "run a ready-made grid or search", overrides=True)
    sweep.add_argument("name", help="a sweep from `saddlelab list`, or the path of a YAML file")
    report = command("report", _report, "make a page, figures and tables from tracked runs")
    report.add_argument("--experiment", help="default: MLFLOW_EXPERIMENT_NAME, or else saddlelab")
    report.add_argument("--parent", action="append", help="a sweep's name or run id; repeatable")
    report.add_argument("--filter", dest="condition", help="an MLflow search filter")
    report.add_argument("--uri", help=uri_help)
    report.add_argument("--out", type=Path, default=Path("report"))
    report.add_argument("--x", choices=["steps", "calls"], default="steps", help="the x axis")
    report.add_argument("--metric", help="default: each run's main one")
    report.add_argument("--output", help="default: each run's main one")
    look = report.add_argument_group("the figure")
    for flag, dest, value in (("--label", "labels", "TEXT"), ("--color", "colors", "COLOR")):
        each = {"action": "append", "default": [], "nargs": 2, "metavar": ("NAME", value)}
        look.add_argument(flag, dest=dest, help="for a run or a method; repeatable", **each)  # type: ignore[arg-type]
    look.add_argument("--size", nargs=2, type=float, metavar=("WIDTH", "HEIGHT"), help="in inches")
    look.add_argument("--columns", type=int, help="how many panels stand side by side")
    look.add_argument("--title")
    for axis in "xy":
        look.add_argument(f"--{axis}label")
        look.add_argument(f"--{axis}scale", choices=["log", "linear"])
        look.add_argument(f"--{axis}lim", nargs=2, type=float, metavar=("LOW", "HIGH"))
    paper = command("reproduce", _reproduce, "redo the paper's figures and claims", overrides=True)
    paper.add_argument("--quick", action="store_true", help="sample 10,000 steps only")
    paper.add_argument("--out", type=Path, default=Path("reproduction"))
    board = command(
        "leaderboard", _leaderboard, "tune every method alike, then rank", overrides=True
    )
    board.add_argument("--out", type=Path, default=Path("leaderboard"))
    suites = "quick or full: ranks on unseen instances, by last iterate and by best output"
    board.add_argument("--suite", metavar="NAME", help=suites)
    board.epilog = (
        "Overrides choose what to rank, as in: problem=bilinear,quartic optimizer=dseg,og "
        "run.calls=1e4 hydra.sweeper.n_trials=16"
    )
    ui = command("ui", _ui, "browse the tracked runs in MLflow, on 127.0.0.1")
    ui.add_argument("--port", type=int, default=5000)
    ui.add_argument("--uri", help=uri_help)
    sync = command("sync", _sync, "log the results that were computed while tracking was down")
    sync.add_argument("folders", nargs="*", type=Path, help="where to look (default: here)")
    sync.add_argument("--uri", help="the MLflow store (default: the one they were meant for)")
    check = command("check", _check, "see whether a method or a game batches, compiles and resumes")
    subject = "method.py:MyMethod, game.py:make or a name; give two to try a method on a game"
    check.add_argument("subjects", nargs="+", metavar="WHAT", help=subject)
    slow = "also run torch's compiler on a network's graph, which takes a minute"
    check.add_argument("--compile", action="store_true", help=slow)
    command("list", _list, "show the problems, optimizers, schedules and sweeps")
    return parser, list(commands.choices)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        restart_for_unreadable_names()
    spell_out_unwritable()
    parser, commands = _parser()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if any(word in _COMPLETING for word in words[:2]):
        return _complete(words, commands)
    options, rest = parser.parse_known_args(arguments)
    if rest and not options.takes_overrides:
        parser.error(scrub(f"unrecognized arguments: {' '.join(rest)}"))
    hide_secret_variables()
    scrub_log_records()
    if arguments is None:  # else the process is a caller's
        freeze_imports()
    try:
        with stopping_on_signals():
            options.action(options, *([rest] if options.takes_overrides else []))
    except InputError as error:
        sys.exit(scrub(str(error)))
    except OSError as error:
        sys.exit(scrub(f"{error.filename or 'saddlelab'}: {error.strerror or error}"))
    except KeyboardInterrupt as stop:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(getattr(stop, "exit_code", 130))
