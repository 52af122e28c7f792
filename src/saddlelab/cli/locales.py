"""Lets the command work in a locale whose encoding lacks some characters."""

import codecs
import io
import os
import sys
from pathlib import Path

_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "…": "...", "²": "^2", "·": "*"}
_PLAIN |= {"≤": "<=", "≥": ">=", "≈": "~", "γ": "gamma", "η": "eta", "σ": "sigma", "β": "beta"}


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return character.encode("ascii", "surrogateescape"), error.start + 1
    return _PLAIN.get(character, ascii(character)[1:-1]), error.start + 1


def spell_out_unwritable() -> None:
    codecs.register_error("saddlelab.plain", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="saddlelab.plain")


def restart_for_unreadable_names() -> None:
    """Python cannot store an argument or a folder's name that it has failed to decode."""
    if sys.getfilesystemencoding() == "ascii" and not f"{Path.cwd()}{''.join(sys.argv)}".isascii():
        command = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        os.execve(sys.executable, command, os.environ | {"PYTHONUTF8": "1"})
