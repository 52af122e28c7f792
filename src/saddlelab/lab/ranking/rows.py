"""A leaderboard's rows, with 95% intervals from resampling the seeds that all methods share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from saddlelab.lab.objective import tail, tail_errors
from saddlelab.lab.search.rounds import Search
from saddlelab.lab.search.space import on_edge
from saddlelab.report.leaderboard import GUEST, Row, run_name
from saddlelab.report.result import Result

_RESAMPLES = 2000


class Entry(NamedTuple):
    problem: str
    method: str
    search: Search | None
    objection: str | None = None  # why there is no search

    def guests(self) -> dict[float, str]:
        """A method with nothing to tune is also shown on fields in these other units."""
        return {factor: f"{self.method}{GUEST}{factor:g}" for factor in (0.01, 100.0)}


def rows_of(
    entries: Sequence[Entry], results: Mapping[str, Result], standing: str | None
) -> list[Row]:
    """By problem, and best first. `results` are the winners', by `run_name`."""
    problems = dict.fromkeys(entry.problem for entry in entries)
    groups = ([entry for entry in entries if entry.problem == problem] for problem in problems)
    return [row for group in groups for row in _rows(group, results, standing)]


def _rows(entries: list[Entry], results: Mapping[str, Result], standing: str | None) -> list[Row]:
    name_of = partial(run_name, problem=entries[0].problem, standing=standing)
    named = [(entry, entry.method) for entry in entries]
    named += [(entry, guest) for entry in entries for guest in entry.guests().values()]
    ran = [(entry, m, results[name_of(m)]) for entry, m in named if name_of(m) in results]
    absent = [_of_search(e, standing) for e in entries if name_of(e.method) not in results]
    if not ran:
        return absent
    errors, search = np.array([tail_errors(result) for *_, result in ran]), ran[0][0].search
    assert search
    goal, rows = search.goal, []
    has_ratios = goal.sign > 0 and ran[0][2].suits_log_axis() and not (errors < 0).any()
    places = standings(errors, len(entries) - len(absent), goal.sign)
    for (entry, method, result), place in zip(ran, places, strict=True):
        row = _of_search(entry, standing) | _of_run(result)
        row |= {"method": method, "better": goal.better}
        row["ratio_to_best"] = place.ratio if has_ratios else None
        for name in ("rank", "error", "difference"):
            keys = (name, f"{name}_low", f"{name}_high")
            row |= dict(zip(keys, getattr(place, name), strict=True))
        rows.append(row)
    return sorted(rows, key=lambda row: row["rank"]) + absent


def _of_search(entry: Entry, standing: str | None) -> Row:
    row: Row = {"problem": entry.problem, "method": entry.method, "standing": standing}
    if entry.search is None:
        return row | {"note": entry.objection}
    trials, best = entry.search.trials(), (entry.search.choice(standing) or [None])[0]
    params = best.params if best else {}
    values = {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in params.items()}
    return row | {
        "trials": len(trials),
        "diverged_trials": sum("diverged" in trial.user_attrs for trial in trials) / len(trials),
        "on_edge": " ".join(on_edge(best) if best else []),
        "winner": " ".join(f"{key}={value}" for key, value in values.items()),
        "note": "every trial diverged" if not best else None if values else "untuned",
    }


def _of_run(result: Result) -> Row:
    spent = result.oracle_calls + result.jacobian_products
    row = {
        "metric": result.main_metric,
        "output": result.main_output,
        "instances": len(result.seeds) if result.config["run"]["instances"] else 1,
        "calls": spent,
        "diverged_seeds": len(result.diverged_seeds) / len(result.seeds),
    }
    if "floor" in result.notes and result.main_metric == "dist2":
        # For the whole budget, Jacobian products included.
        floor = np.array(result.notes["floor"])[tail(result)].mean() * result.oracle_calls / spent
        row["ratio_to_floor"] = float(tail_errors(result).mean() / floor)
    return row


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Standing(NamedTuple):
    rank: Estimate
    error: Estimate
    difference: Estimate  # from the best method, seed by seed
    ratio: float  # to the best


def standings(errors: np.ndarray, contenders: int, sign: int = 1) -> list[Standing]:
    """`errors` is `[methods, seeds]`. Rows beyond `contenders` are placed without taking a place.

    Times `sign`, lower is better. One diverged seed, a NaN, puts a method last in every resample.
    """
    sound = np.isfinite(errors).all(1)
    errors = np.where(sound[:, None], sign * errors, np.inf)
    seeds = errors.shape[1]
    picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds))
    # The first column is the sample itself.
    means = errors[:, np.vstack([np.arange(seeds), picks])].mean(2)
    best = means[means[:contenders, 0].argmin()]
    # Equal up to rounding is a tie.
    ranks = 1 + (means[None, :contenders] < (means * (1 - 1e-6 * np.sign(means)))[:, None]).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where(means[:, 0] == best[0], 1.0, means[:, 0] / best[0])
        ratios[~sound] = np.inf
        return [
            Standing(_estimate(rank), _estimate(mean), _estimate(mean - sign * best), float(ratio))
            for rank, mean, ratio in zip(ranks, sign * means, ratios, strict=True)
        ]


def _estimate(draws: np.ndarray) -> Estimate:
    low, high = np.quantile(draws[1:], [0.025, 0.975], method="nearest")
    return Estimate(draws[0].item(), low.item(), high.item())
