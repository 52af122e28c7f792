"""The `saddlelab` command. Each subcommand imports what it needs, so that help answers at once."""

import argparse
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from saddlelab import __version__
from saddlelab.collector import freeze_imports
from saddlelab.credentials import scrub, scrub_log_records
from saddlelab.errors import InputError
from saddlelab.experiment.signals import stopping_on_signals

_REPETITIVE = ("engine.compiled", "theory.exact", "experiment.tuning.goal")


def _run(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.experiment.app import run

    run(overrides)


def _sweep(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.experiment.app import run
    from saddlelab.experiment.arguments import sweep_override

    inspecting = any(word.split("=")[0] in ("--cfg", "-c", "--info", "-i") for word in overrides)
    run([*([] if inspecting else ["--multirun"]), sweep_override(options.name), *overrides])


def _list(options: argparse.Namespace) -> None:
    from saddlelab.experiment.catalogue import listing

    print(listing())


def _ui(options: argparse.Namespace) -> None:
    from saddlelab.tracking.ui import serve

    serve(options.uri, options.port)


def _sync(options: argparse.Namespace) -> None:
    from saddlelab.experiment.unlogged import sync

    print(f"Logged {sync(options.folders or [Path()], options.uri)} results.")


def _report(options: argparse.Namespace) -> None:
    from saddlelab.experiment.reporting import report

    names = ("uri", "experiment", "parent", "condition", "out", "x", "metric", "output")
    report(**{name: getattr(options, name) for name in names})


def _reproduce(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.experiment.paper.reproduce import reproduce

    reproduce(options.out, overrides, quick=options.quick)


def _leaderboard(options: argparse.Namespace, overrides: list[str]) -> None:
    from saddlelab.experiment.arguments import quoted

    options.name = "leaderboard"
    _sweep(options, [f"hydra.sweep.dir={quoted(str(options.out))}", *overrides])


def _parser() -> argparse.ArgumentParser:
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
        return added

    uri_help = "the MLflow store (default: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db)"
    command("run", _run, "run one job, or with -m a grid", overrides=True, own_help=False)
    sweep = command("sweep", _sweep, "run a ready-made grid or search", overrides=True)
    sweep.add_argument("name", help="a sweep from `saddlelab list`, or the path of a YAML file")
    report = command("report", _report, "make a page, figures and tables from tracked runs")
    report.add_argument("--experiment", help="default: saddlelab")
    report.add_argument("--parent", action="append", help="a sweep's name or run id; repeatable")
    report.add_argument("--filter", dest="condition", help="an MLflow search filter")
    report.add_argument("--uri", help=uri_help)
    report.add_argument("--out", type=Path, default=Path("report"))
    report.add_argument("--x", choices=["steps", "calls"], default="steps", help="the x axis")
    report.add_argument("--metric", help="default: each run's main one")
    report.add_argument("--output", help="default: each run's main one")
    paper = command("reproduce", _reproduce, "redo the paper's figures and claims", overrides=True)
    paper.add_argument("--quick", action="store_true", help="sample 10,000 steps only")
    paper.add_argument("--out", type=Path, default=Path("reproduction"))
    board = command(
        "leaderboard", _leaderboard, "tune every method alike, then rank", overrides=True
    )
    board.add_argument("--out", type=Path, default=Path("leaderboard"))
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
    command("list", _list, "show the problems, optimizers, schedules and sweeps")
    return parser


@contextmanager
def _each_remark_once() -> Iterator[None]:
    """A search runs many batches, which would all say the same."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(said)
        said.add(record.getMessage())
        return len(said) > count

    loggers = [logging.getLogger(f"saddlelab.{name}") for name in _REPETITIVE]
    for logger in loggers:
        logger.addFilter(is_new)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_new)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if rest and not options.takes_overrides:
        parser.error(scrub(f"unrecognized arguments: {' '.join(rest)}"))
    scrub_log_records()
    if arguments is None:  # else the process is a caller's
        freeze_imports()
    try:
        with stopping_on_signals(), _each_remark_once():
            options.action(options, *([rest] if options.takes_overrides else []))
    except InputError as error:
        sys.exit(scrub(str(error)))
    except OSError as error:
        sys.exit(scrub(f"{error.filename or 'saddlelab'}: {error.strerror or error}"))
    except KeyboardInterrupt as stop:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(getattr(stop, "exit_code", 130))
