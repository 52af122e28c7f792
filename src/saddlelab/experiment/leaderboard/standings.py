"""The leaderboard's tables and figure."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from saddlelab.experiment.job import Job
from saddlelab.experiment.leaderboard.entries import Entry
from saddlelab.experiment.leaderboard.statistics import standings
from saddlelab.experiment.objective import tail, tail_errors
from saddlelab.io.atomic import write_json
from saddlelab.report.figure import save_comparison
from saddlelab.report.series import Series
from saddlelab.report.tables import save_tables

Row = dict[str, Any]

_COLUMNS = (
    *("problem", "method", "metric", "rank", "rank_low", "rank_high"),
    *("error", "error_low", "error_high", "ratio_to_best"),
    *("difference", "difference_low", "difference_high", "ratio_to_floor"),
    *("diverged_seeds", "diverged_trials", "trials", "calls", "on_edge", "winner", "note"),
    "better",
)


def publish(entries: Sequence[Entry], folder: Path) -> list[Path]:
    problems: dict[str, list[Entry]] = {}
    for entry in entries:
        problems.setdefault(entry.problem, []).append(entry)
    rows = [row for group in problems.values() for row in _rows(group)]
    write_json(folder / "leaderboard.json", {"format": 1, "rows": rows})
    files = save_tables(folder / "leaderboard", _COLUMNS, [[r[c] for c in _COLUMNS] for r in rows])
    # A column whose metric has no ratios shows the metric itself.
    plain = {row["problem"]: row for row in rows if row["rank"] and row["ratio_to_best"] is None}
    marks = {name: f" ({row['metric']}, {row['better']} is better)" for name, row in plain.items()}
    headers = ["method", *(name + marks.get(name, "") for name in problems)]
    summary = _summary(rows, list(problems))
    files += save_tables(folder / "summary", headers, summary)
    print(tabulate(summary, headers, disable_numparse=True))
    cell = "the metric's value" if plain else "the error over the best method's"
    if 0 < len(plain) < len(problems):
        cell = "the error over the best method's, or the value of the metric named above it"
    print(
        f"\nEach cell is {cell}, and the rank's 95% interval.\n"
        "* The winner is on the edge of its range.  – The method does not apply.\n"
        "leaderboard.csv has the errors, paired differences, divergence rates and floors."
    )
    for warning in dict.fromkeys(e.search.goal.warning for e in entries if e.search):
        if warning:
            print(warning)
    series = [
        Series(e.method, e.winner.resolved["optimizer"]["name"], e.winner.result)
        for e in entries
        if e.winner and e.winner.result
    ]
    figures = save_comparison(series, folder / "comparison", x="calls") if series else []
    return [folder / "leaderboard.json", *files, *figures]


def _rows(entries: list[Entry]) -> list[Row]:
    """One problem's, best first."""
    ran = [(entry, entry.method, entry.winner) for entry in entries if entry.winner]
    contenders = len(ran)
    ran += [(e, f"{e.method}, field × {s:g}", job) for e in entries for s, job in e.scaled.items()]
    errors = np.array([tail_errors(job.result) for _, _, job in ran if job.result])
    if not ran:
        return [_blank(entry) for entry in entries]
    search, result = ran[0][0].search, ran[0][2].result
    assert search and result
    goal, rows = search.goal, []
    has_ratios = goal.sign > 0 and result.suits_log_axis() and not (errors < 0).any()
    for (entry, method, job), place in zip(
        ran, standings(errors, contenders, goal.sign), strict=True
    ):
        row = _blank(entry) | _of_job(job) | {"method": method, "better": goal.better}
        row["ratio_to_best"] = place.ratio if has_ratios else None
        for name in ("rank", "error", "difference"):
            row |= dict(
                zip((name, f"{name}_low", f"{name}_high"), getattr(place, name), strict=True)
            )
        rows.append(row)
    rows.sort(key=lambda row: row["rank"])
    return rows + [_blank(entry) for entry in entries if not entry.winner]


def _blank(entry: Entry) -> Row:
    """What is known of an entry without its winner's run."""
    row: Row = dict.fromkeys(_COLUMNS) | {"problem": entry.problem, "method": entry.method}
    if entry.search is None:
        return row | {"note": str(entry.base.error).removeprefix("optimizer: ")}
    trials = entry.search.trials()
    values = {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in entry.params.items()}
    return row | {
        "trials": len(trials),
        "diverged_trials": sum("diverged" in trial.user_attrs for trial in trials) / len(trials),
        "on_edge": " ".join(entry.search.space.on_edge(entry.params) if entry.params else []),
        "winner": " ".join(f"{key}={value}" for key, value in values.items()),
        "note": "every trial diverged" if not entry.winner else None if values else "untuned",
    }


def _of_job(job: Job) -> Row:
    result = job.result
    assert result is not None
    spent = result.oracle_calls + result.jacobian_products
    row = {
        "metric": result.main_metric,
        "calls": spent,
        "diverged_seeds": len(result.diverged_seeds) / len(result.seeds),
    }
    if "floor" in result.notes and result.main_metric == "dist2":
        # For the whole budget, Jacobian products included.
        floor = np.array(result.notes["floor"])[tail(result)].mean() * result.oracle_calls / spent
        row["ratio_to_floor"] = float(tail_errors(result).mean() / floor)
    return row


def _summary(rows: list[Row], problems: list[str]) -> list[list[str]]:
    methods: dict[str, dict[str, Row]] = {}
    for row in rows:
        methods.setdefault(row["method"], {})[row["problem"]] = row

    def typical_rank(method: str) -> float:
        ranks = [row["rank"] or len(methods) for row in methods[method].values() if row["trials"]]
        return float(np.mean(ranks)) if ranks else math.inf

    return [
        [method, *(_cell(methods[method].get(problem)) for problem in problems)]
        for method in sorted(methods, key=typical_rank)
    ]


def _cell(row: Row | None) -> str:
    if row is None or not row["trials"]:
        return "–"
    if row["rank"] is None or row["diverged_seeds"]:
        return "diverged"
    low, high, ratio = row["rank_low"], row["rank_high"], row["ratio_to_best"]
    if ratio is None:
        size = f"{row['error']:.3g}"
    else:
        size = f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else f"{ratio:.0e}"
    return f"{size}{'*' * bool(row['on_edge'])} ({low if low == high else f'{low}–{high}'})"
