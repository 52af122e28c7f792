"""The files that a problem's keys name: their content, their hashes, and what was read."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from saddlelab.core.errors import InputError, printable
from saddlelab.core.problem import Problem
from saddlelab.data.tables import BUNDLED
from saddlelab.lab.schema import parameter_types
from saddlelab.problems.games.matrix_game import NAMED_PAYOFFS, Payoffs
from saddlelab.tracking.provenance import file_hash

if TYPE_CHECKING:
    from saddlelab.data.readers.matrices import Matrix
    from saddlelab.data.readers.tables import FileColumns

_NAMES: dict[str, Any] = {"data": BUNDLED, "payoff": NAMED_PAYOFFS}  # values that are not files


@dataclass
class Files:
    """Each by the name of the problem's argument."""

    paths: dict[str, Path] = field(default_factory=dict)
    read: dict[str, Matrix | FileColumns] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)

    def hashes(self) -> dict[str, str]:
        return {f"problem.{key}": file_hash(path) for key, path in self.paths.items()}

    def announce(self, problem: Problem) -> None:
        """Logs a line for each file, and keeps it for the result's notes."""
        lines = []
        for key, content in self.read.items():
            from saddlelab.data.readers.account import say_once

            said = printable(problem.reading) if key == "data" else content.summary
            say_once(logging.INFO, line := f"problem.{key}: {said}")
            lines += [line, *content.account.warnings()]
        if lines:
            problem.reading = "\n".join(lines)


def read_files(kind: Any, given: dict[str, Any], home: Path, *, custom: bool) -> Files:
    """A user's factory reads its own files, so those are only found."""
    files, types = Files(), parameter_types(kind)
    for key, value in given.items():
        takes_array = not custom and np.ndarray in get_args(types.get(key))
        if takes_array and isinstance(value, int | float):
            given[key] = [value]
        elif takes_array and isinstance(value, str) and value not in _NAMES.get(key, ()):
            try:
                _read(files, key, str(home / Path(value).expanduser()))
            except InputError as error:
                raise InputError(f"problem.{key}: {error}") from None
        elif custom and isinstance(value, str):
            with suppress(OSError):
                if (home / value).is_file() and os.access(home / value, os.R_OK):
                    files.paths[key] = home / value
    return files


def _read(files: Files, key: str, source: str) -> None:
    from saddlelab.data.readers.matrices import read_matrix, source_path
    from saddlelab.data.readers.tables import read_table

    files.paths[key] = source_path(source)
    if key == "data":
        files.read[key] = files.arguments[key] = read_table(source)
        return
    files.read[key] = matrix = read_matrix(source)
    labelled = Payoffs(matrix.values, matrix.row_labels, matrix.column_labels, matrix.row_player)
    files.arguments[key] = labelled if key == "payoff" else matrix.values
