"""The `saddlelab` command.

Each subcommand is a function that takes its flags, and may return text to print. It is given by
name, and imported only when it is chosen, so that help answers at once.
"""

import codecs
import io
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from saddlelab.cli.gc_freeze import freeze_imports
from saddlelab.cli.parser import COMPOSING, parsers
from saddlelab.core.errors import InputError
from saddlelab.credentials import hide_secret_variables, scrub, scrub_log_records
from saddlelab.lab.process import stopping_on_signals
from saddlelab.results.disk import is_full, is_read_only

_COMPLETING = ("-sc", "--shell-completion")
_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "…": "...", "²": "^2", "·": "*"}
_PLAIN |= {"≤": "<=", "≥": ">=", "≈": "~", "γ": "gamma", "η": "eta", "σ": "sigma", "β": "beta"}


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        try:
            _main(arguments)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as `head` has
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)


def _main(arguments: Sequence[str] | None) -> None:
    if arguments is None:
        _restart_for_unreadable_names()
    _spell_out_unwritable()
    parser, commands = parsers()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if any(word in _COMPLETING for word in words[:2]):
        return resolve_name("saddlelab.cli.app:complete")(words, list(commands), COMPOSING)
    options, rest = parser.parse_known_args(arguments)
    if "allow" in (flags := vars(options)):
        flags["overrides"] = rest
    elif "layout" in flags and not any(word.startswith("-") for word in rest):
        flags["layout"] += rest  # argparse leaves those that come after a flag
    elif rest:
        parser.error(scrub(f"unrecognized arguments: {' '.join(rest)}"))
    hide_secret_variables()
    scrub_log_records()
    if arguments is None:  # else the process is a caller's
        freeze_imports()
        logging.raiseExceptions = False  # a line that cannot be written needs no traceback
    try:
        with stopping_on_signals():
            if said := resolve_name(f"saddlelab.{flags.pop('action')}")(**flags):
                print(said)
    except BrokenPipeError:
        raise
    except Exception as error:
        if not (isinstance(error, InputError | OSError) or is_full(error)):
            raise
        sys.exit(scrub(_in_words(error, words)))
    except KeyboardInterrupt as stop:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(getattr(stop, "exit_code", 130))


def _in_words(error: Exception, words: list[str]) -> str:
    if isinstance(error, InputError):
        text = str(error)
    elif is_full(error):
        text = "The disk is full. Free some space, and run the same command again."
    else:
        assert isinstance(error, OSError)
        text = f"{error.filename or 'saddlelab'}: {error.strerror or error}"
    if is_read_only(error) and (keys := _ways_to_write_elsewhere(words)):
        text += f". To write elsewhere, add {' '.join(keys)}"
    return text


def _ways_to_write_elsewhere(words: list[str]) -> list[str]:
    keys = []
    if words[0] in ("report", "reproduce", "leaderboard", "redo"):
        keys = ["--out FOLDER"]
    elif words[0] in COMPOSING:
        single = words[0] == "run" and not {"-m", "--multirun"} & set(words)
        keys = [f"hydra.{'run' if single else 'sweep'}.dir=FOLDER"]
    if words[0] in COMPOSING and not os.access(".", os.W_OK):  # the databases are here too
        keys += ["tracking.uri=sqlite:///FOLDER/mlflow.db"]
        if any(word.startswith(("tune", "leaderboard")) for word in words[:2]):
            keys += ["hydra.sweeper.storage=sqlite:///FOLDER/optuna.db"]
    return keys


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
