"""A leaderboard's rows, one for each method on each problem in each standing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saddlelab.lab.objective import tail
from saddlelab.lab.ranking.entry import Entry, Standing, Winner
from saddlelab.report.reach import reached, target_of
from saddlelab.report.standings import Row, placed
from saddlelab.tracking.records import flatten


class Contestant(NamedTuple):
    problem: str
    method: str
    entry: Entry
    own: bool  # whether the method is the user's


def rows_of(contestants: Sequence[Contestant], standings: Sequence[Standing]) -> list[Row]:
    """By standing and problem, and best first."""
    problems = dict.fromkeys(own.problem for own in contestants)
    groups = [[own for own in contestants if own.problem == problem] for problem in problems]
    return [row for standing in standings for group in groups for row in _rows(group, standing)]


def _rows(contestants: list[Contestant], standing: Standing) -> list[Row]:
    ran, absent = [], []
    for problem, method, entry, own in contestants:
        row: Row = {"problem": problem, "method": method, "standing": standing, "own": own}
        row |= {"stored": entry.stored, "note": entry.objection}
        if not entry.objection:
            row |= {"trials": 1 if standing == "untuned" else entry.budget, "better": entry.better}
            row["diverged_trials"] = None if standing == "untuned" else entry.diverged
        if winner := next((w for w in entry.winners if w.standing == standing), None):
            ran.append((row | _of_winner(winner), winner.result))
        else:
            absent.append(row | {"note": entry.objection or "every setting diverged"})
    if not ran:
        return absent
    (first, result), results = ran[0], [result for _, result in ran]
    negative = any(error is not None and error < 0 for row, _ in ran for error in row["errors"])
    higher = first["better"] == "higher"
    target = target_of(results, higher)
    for row, run in ran:
        row |= {"target": target, "calls_to_target": reached(run, run.mean(), target, higher)[0]}
    return placed([row for row, _ in ran], result.suits_log_axis() and not negative) + absent


def _of_winner(winner: Winner) -> Row:
    result, errors = winner.result, np.array(winner.errors, float)
    spent, config = result.oracle_calls + result.jacobian_products, result.config
    settings = flatten({name: config[name] for name in ("schedule", "optimizer")})
    has_steps = any(key.startswith("schedule.") for key in winner.keys)
    values = {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in winner.tuned.items()}
    row = {
        "metric": result.main_metric,
        "output": result.main_output,
        "instances": len(result.seeds) if config["run"]["instances"] else 1,
        "calls": spent,
        "diverged_seeds": len(result.diverged_seeds) / len(result.seeds),
        "on_edge": " ".join(winner.on_edge),
        "winner": " ".join(f"{key}={value}" for key, value in values.items()),
        "note": None if values else "untuned",
        "errors": [error if np.isfinite(error) else None for error in errors.tolist()],
        "by_search": [error for error in winner.by_search if np.isfinite(error)] if values else [],
        "settings": {
            key: value
            for key, value in settings.items()
            if not key.endswith((".name", ".factory")) and (has_steps or "schedule." not in key)
        },
    }
    if "floor" in result.notes and result.main_metric == "dist2" and not result.diverged_seeds:
        # For the whole budget, Jacobian products included.
        floor = np.array(result.notes["floor"])[tail(result)].mean() * result.oracle_calls / spent
        row["ratio_to_floor"] = float(errors.mean() / floor)
    return row
