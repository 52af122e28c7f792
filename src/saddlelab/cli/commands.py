"""The `saddlelab` command.

Each subcommand is a function that takes its flags, and may return text to print. It is given by
name, and imported only when it is chosen, so that help answers at once.
"""

import argparse
import codecs
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from saddlelab.cli.gc_freeze import freeze_imports
from saddlelab.core.errors import InputError
from saddlelab.credentials import hide_secret_variables, scrub, scrub_log_records
from saddlelab.lab.process import stopping_on_signals
from saddlelab.version import __version__

_COMPLETING = ("-sc", "--shell-completion")
_COMPOSING = ("run", "sweep", "leaderboard", "reproduce")  # these take overrides
_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "…": "...", "²": "^2", "·": "*"}
_PLAIN |= {"≤": "<=", "≥": ">=", "≈": "~", "γ": "gamma", "η": "eta", "σ": "sigma", "β": "beta"}


def _parser() -> tuple[argparse.ArgumentParser, list[str]]:
    """And the names of its commands."""
    parser = argparse.ArgumentParser(
        prog="saddlelab",
        description="Run, tune and compare optimizers for stochastic min-max problems.",
        epilog="Start with: saddlelab sweep compare_bilinear",
    )
    parser.add_argument("--version", action="version", version=f"saddlelab {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    allow = "let a config's _target_ name this code of yours, such as a callback; repeatable"
    repeatable: dict[str, Any] = {"action": "append", "default": []}

    def command(name: str, action: str, text: str) -> argparse.ArgumentParser:
        # The help of `run` is Hydra's.
        added = commands.add_parser(
            name, help=text, description=text, add_help=name != "run", allow_abbrev=False
        )
        added.set_defaults(action=action)
        if name in _COMPOSING:
            added.epilog = "Config overrides, such as run.steps=1e4, may follow."
            added.add_argument("--allow", metavar="NAME", help=allow, **repeatable)
        return added

    uri_help = "the MLflow store (default: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db)"
    command("run", "cli.app:run", "run one job, or with -m a grid")
    sweep = command("sweep", "cli.app:sweep", "run a ready-made grid or search")
    sweep.add_argument("name", help="a sweep from `saddlelab list`, or the path of a YAML file")
    report = command(
        "report", "lab.reporting:report", "make a page, figures and tables from tracked runs"
    )
    report.add_argument("--experiment", help="default: MLFLOW_EXPERIMENT_NAME, or else saddlelab")
    report.add_argument("--parent", help="a sweep's name or run id; repeatable", **repeatable)
    report.add_argument("--filter", dest="condition", help="an MLflow search filter")
    report.add_argument("--uri", help=uri_help)
    report.add_argument("--out", type=Path, default=Path("report"))
    report.add_argument("--x", choices=["steps", "calls"], default="steps", help="the x axis")
    report.add_argument("--metric", help="default: each run's main one")
    report.add_argument("--output", help="default: each run's main one")
    look = report.add_argument_group("the figure")
    for flag, dest, value in (("--label", "labels", "TEXT"), ("--color", "colors", "COLOR")):
        each: dict[str, Any] = repeatable | {"nargs": 2, "metavar": ("NAME", value)}
        look.add_argument(flag, dest=dest, help="for a run or a method; repeatable", **each)
    look.add_argument("--size", nargs=2, type=float, metavar=("WIDTH", "HEIGHT"), help="in inches")
    look.add_argument("--columns", type=int, help="how many panels stand side by side")
    look.add_argument("--title")
    for axis in "xy":
        look.add_argument(f"--{axis}label")
        look.add_argument(f"--{axis}scale", choices=["log", "linear"])
        look.add_argument(f"--{axis}lim", nargs=2, type=float, metavar=("LOW", "HIGH"))
    paper = command("reproduce", "cli.reproduce:reproduce", "redo the paper's figures and claims")
    paper.add_argument("--quick", action="store_true", help="sample 10,000 steps only")
    paper.add_argument("--out", type=Path, default=Path("reproduction"))
    board = command("leaderboard", "cli.app:leaderboard", "tune every method alike, then rank")
    board.add_argument("--out", type=Path, default=Path("leaderboard"))
    suites = "quick or full: ranks on unseen instances, by last iterate and by best output"
    board.add_argument("--suite", metavar="NAME", help=suites)
    board.epilog = (
        "Overrides choose what to rank, as in: problem=bilinear,quartic optimizer=dseg,og "
        "run.calls=1e4 hydra.sweeper.n_trials=16"
    )
    ui = command("ui", "tracking.ui:serve", "browse the tracked runs in MLflow, on 127.0.0.1")
    ui.add_argument("--port", type=int, default=5000)
    ui.add_argument("--uri", help=uri_help)
    sync = command(
        "sync", "lab.sync:sync", "log the results that were computed while tracking was down"
    )
    sync.add_argument("folders", nargs="*", type=Path, help="where to look (default: here)")
    sync.add_argument("--uri", help="the MLflow store (default: the one they were meant for)")
    text = "see whether a method or a game batches, compiles and resumes"
    check = command("check", "lab.check:command", text)
    subject = "method.py:MyMethod, game.py:make or a name; give two to try a method on a game"
    check.add_argument("subjects", nargs="+", metavar="WHAT", help=subject)
    slow = "also run torch's compiler on a network's graph, which takes a minute"
    check.add_argument("--compile", action="store_true", help=slow)
    command("list", "lab.catalogue:listing", "show the problems, optimizers, schedules and sweeps")
    return parser, list(commands.choices)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        _restart_for_unreadable_names()
    _spell_out_unwritable()
    parser, commands = _parser()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if any(word in _COMPLETING for word in words[:2]):
        return resolve_name("saddlelab.cli.app:complete")(words, commands, _COMPOSING)
    options, rest = parser.parse_known_args(arguments)
    if "allow" in (flags := vars(options)):
        flags["overrides"] = rest
    elif rest:
        parser.error(scrub(f"unrecognized arguments: {' '.join(rest)}"))
    hide_secret_variables()
    scrub_log_records()
    if arguments is None:  # else the process is a caller's
        freeze_imports()
    try:
        with stopping_on_signals():
            if said := resolve_name(f"saddlelab.{flags.pop('action')}")(**flags):
                print(said)
    except InputError as error:
        sys.exit(scrub(str(error)))
    except OSError as error:
        sys.exit(scrub(f"{error.filename or 'saddlelab'}: {error.strerror or error}"))
    except KeyboardInterrupt as stop:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(getattr(stop, "exit_code", 130))


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return character.encode("ascii", "surrogateescape"), error.start + 1
    return _PLAIN.get(character, ascii(character)[1:-1]), error.start + 1


def _spell_out_unwritable() -> None:
    """For a locale whose encoding lacks some characters."""
    codecs.register_error("saddlelab.plain", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="saddlelab.plain")


def _restart_for_unreadable_names() -> None:
    """Python cannot store an argument or a folder's name that it has failed to decode."""
    if sys.getfilesystemencoding() == "ascii" and not f"{Path.cwd()}{''.join(sys.argv)}".isascii():
        command = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        os.execve(sys.executable, command, os.environ | {"PYTHONUTF8": "1"})
