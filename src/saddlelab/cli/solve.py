"""`saddlelab solve`: a payoff table in, and its equilibrium out."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError, check_choice, check_number, printable
from saddlelab.data.readers.matrices import read_matrix
from saddlelab.data.readers.options import KEYS
from saddlelab.lab.solve import solve
from saddlelab.problems.games.matrix_game import MatrixGame, Payoffs
from saddlelab.report.result import Result

_USUAL_TOL = 1e-9  # of the payoffs' range
_ROUNDING = 1e-12  # a smaller probability is not printed


def command(
    file: str,
    tol: float | None,
    row_player: str | None,
    calls: float,
    form: str,
    out: Path | None,
    layout: Sequence[str] = (),
) -> None:
    if tol is not None:
        check_number("--tol", tol, above=0, below=1e100)
    check_number("--calls", calls, at_least=1, at_most=10**15, whole=True)
    table = read_matrix(file, **dict(map(_option, layout)))
    payoffs = Payoffs(table.values, table.row_labels, table.column_labels, table.row_player)
    try:
        game = MatrixGame(payoffs, row_player=row_player, sigma=0)
    except InputError as error:
        raise InputError(str(error).replace("problem.payoff", file)) from None
    if out:
        out.mkdir(parents=True, exist_ok=True)  # a refusal comes before the work
    tol = tol or float(f"{_USUAL_TOL * (game.span or 1):.0e}")
    result = solve(game, "auto", tol=tol, calls=calls, seeds=1)
    said = _as_data(game, result) | {"read": table.summary, "warnings": table.account.warnings()}
    print(json.dumps(said, indent=2) if form == "json" else _as_text(said, game, result))
    if out:
        result.save(out)
    if not result.converged:
        sys.exit(1)


def _option(word: str) -> tuple[str, Any]:
    key, _, value = word.partition("=")
    check_choice("option", key, set(KEYS) - {"missing_values"})
    truth = {"true": True, "false": False}
    return key, int(value) if value.isdecimal() else truth.get(value.lower(), value)


def _as_data(game: MatrixGame, result: Result) -> dict[str, Any]:
    def strategy(chances: np.ndarray, labels: Sequence[str]) -> list[dict[str, Any]]:
        """A list, as labels may repeat."""
        pairs = zip(labels or range(len(chances)), chances.tolist(), strict=True)
        return [{"action": action, "probability": chance} for action, chance in pairs]

    (answer,), (rows, columns) = (
        result.notes["answers"],
        map(strategy, result.solution(), game.labels),
    )
    return {
        "format": 1,
        "converged": answer["converged"],
        "obstacle": answer["obstacle"] or None,
        "tol": result.notes["tol"],
        "gap": answer["reached"],
        "bounds": result.bounds(),
        "row_player": game.row_player,
        "rows": rows,
        "columns": columns,
    }


def _as_text(said: dict[str, Any], game: MatrixGame, result: Result) -> str:
    row, column = ("max", "min") if game.row_player == "max" else ("min", "max")
    lines = [
        said["read"],
        f"The row player {row}imises and the column player {column}imises; "
        f"--row-player {column} swaps them.",
    ]
    for kind, labels in zip(("rows", "columns"), game.labels, strict=True):
        played = [own for own in said[kind] if own["probability"] > _ROUNDING]
        played.sort(key=lambda own: -own["probability"])
        counted = ", counted from 0" * (not labels)
        lines += [
            "",
            f"{kind.capitalize()} played ({len(played):,} of {len(said[kind]):,}{counted}):",
        ]
        lines += [
            f"  {own['probability']:<12.6g} {printable(str(own['action']))}" for own in played
        ]
    return "\n".join([*lines, "", game.value_in_words(said["bounds"]), result.notes["convergence"]])
