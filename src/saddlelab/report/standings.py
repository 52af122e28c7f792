"""Ranks, ratios and differences, with 95% intervals for the seeds and the luck of the search.

Each draw resamples the fresh seeds, which all methods share. It then moves each method by the luck
of its search. No search can beat the best setting, so a search is taken to fall short of that by an
exponential amount, whose scale the other searches' winners show. Its own search, and any that
shares its winner, counts with the usual gap among all the methods on that problem.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Row = dict[str, Any]

_DRAWS = 4000
_WIDEST_TIE, _WIDEST_REACH = 2, 10  # of a ratio, and of its interval
# A search too short to have neared the best setting spreads more widely than the model says.
_SHORT, _MOST_CAUTION = 40, 3  # trials, and a factor
_ROUNDING = 1e-6  # errors this close are equal
_TINY, _MOST_DECADES = 1e-300, 30


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def placed(rows: Sequence[Row], logarithmic: bool) -> list[Row]:
    """The rows of one problem in one standing, best first. One diverged seed puts a row last."""
    gaps = [_gaps(row, logarithmic) for row in rows]
    usual = float(np.median(np.concatenate(gaps))) if any(map(len, gaps)) else 0.0
    rows = [
        row | {"logarithmic": logarithmic, "luck": _luck(row, own, usual, logarithmic)}
        for row, own in zip(rows, gaps, strict=True)
    ]
    errors, sign = np.array([_draws(row) for row in rows]), _sign(rows[0])
    has_ratios = logarithmic and sign > 0
    badness = np.nan_to_num(sign * errors, nan=np.inf)
    bar = badness * (1 - _ROUNDING * np.sign(badness))
    ranks, best = 1 + (badness[None] < bar[:, None]).sum(1), errors[badness[:, 0].argmin()]
    firsts, found = errors[badness.argmin(0), np.arange(errors.shape[1])], []
    for row, rank, error in zip(rows, ranks, errors, strict=True):
        estimates = {"rank": _estimate(rank), "error": _estimate(error)}
        estimates["difference"] = _against(_differences, error, best, firsts)
        ratio = _against(_ratios, error, best, firsts) if has_ratios else (None, None, None)
        row = row | dict(zip(("ratio_to_best", "ratio_low", "ratio_high"), ratio, strict=True))
        for name, estimate in estimates.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
        row["searches"] = len(row["by_search"]) or None
        found.append({k: None if v != v else v for k, v in row.items()})  # NaN, as JSON has it
    return sorted(found, key=lambda row: row["rank"])


def _luck(row: Row, gaps: np.ndarray, usual: float, logarithmic: bool) -> float | None:
    if not (count := len(row["by_search"])):
        return None
    if not logarithmic:  # the others' gaps may be of quite another size
        usual = min(
            usual, np.ptp([v for v in (*row["errors"], *row["by_search"]) if v is not None])
        )
    return float(gaps.sum() + usual * (count - len(gaps))) / count


def _against(measure: Any, error: np.ndarray, best: np.ndarray, firsts: np.ndarray) -> Estimate:
    """Against the best, or against whichever would have been the best in each draw."""
    one, other = (_estimate(measure(error, rival)) for rival in (best, firsts))
    return Estimate(one.value, min(one.low, other.low), max(one.high, other.high))


class Duel(NamedTuple):
    verdict: str  # wins, ties, loses or unclear
    ratio: Estimate | None  # of the method's error to the rival's
    difference: Estimate | None  # None if either diverged


def duel(row: Row, rival: Row) -> Duel:
    """Both must have entered. A tie is an interval that holds equality."""
    if None in (row["error"], rival["error"]):
        lead = (row["error"] is not None) - (rival["error"] is not None)
        return Duel(("loses", "ties", "wins")[lead + 1], None, None)
    has_ratios = row["ratio_to_best"] is not None
    ours, theirs = _draws(row), _draws(rival)
    difference = _estimate(_differences(ours, theirs))
    low, high = sorted(_sign(row) * end for end in difference[1:])
    verdict = "loses" if low > 0 else "wins" if high < 0 else "ties"
    ratio = _estimate(_ratios(ours, theirs)) if has_ratios else None
    is_unclear = verdict == "ties" and is_no_tie(row, rival, ratio)
    return Duel("unclear" if is_unclear else verdict, ratio, difference)


def is_no_tie(row: Row, rival: Row, ratio: Estimate | None) -> bool:
    """Whether they may be far apart, though their interval holds equality."""
    if ratio:
        reach = max(ratio.high, 1 / max(ratio.low, _TINY))
        return not 1 / _WIDEST_TIE < ratio.value < _WIDEST_TIE or reach > _WIDEST_REACH
    lower, upper = sorted((row["errors"], rival["errors"]))
    return bool(_differences(np.min(upper), np.max(lower)) > 0)  # their seeds do not overlap


def _sign(row: Row) -> int:
    return -1 if row["better"] == "higher" else 1


def _scaled(values: Any, logarithmic: bool) -> np.ndarray:
    return np.log10(np.maximum(values, _TINY)) if logarithmic else np.asarray(values, float)


def _gaps(row: Row, logarithmic: bool) -> np.ndarray:
    """From its winner to those of its other searches."""
    winners = _scaled(row["by_search"], logarithmic)
    gaps = np.abs(winners[1:] - winners[:1])
    return gaps[gaps > _ROUNDING * (1 if logarithmic else np.abs(winners[:1]))]


def _draws(row: Row) -> np.ndarray:
    """Its mean error first, and then what that might have been."""
    from scipy.special import stdtrit

    errors, logarithmic = np.array(row["errors"], float), row["logarithmic"]
    count, mean = len(errors), errors.mean()
    picks = np.random.default_rng(0).integers(count, size=(_DRAWS, count))
    moves = _scaled(errors[picks].mean(1), logarithmic) - _scaled(mean, logarithmic)
    if count > 1:  # resampling few seeds gives too narrow a spread
        moves *= (count / (count - 1)) ** 0.5 * stdtrit(count - 1, 0.975) / 1.96
    if row["luck"]:
        random = np.random.default_rng(
            zlib.crc32(f"{mean:.5g}".encode())
        )  # equal for equal methods
        searches = len(row["by_search"])
        # The best of n searches less the best of n more, at a scale that few gaps leave in doubt.
        caution = np.clip(_SHORT / row["trials"], 1, _MOST_CAUTION)
        scales = caution * row["luck"] / random.gamma(searches, size=_DRAWS)
        moves += random.laplace(0, 1, _DRAWS) * scales
    draws = mean * 10 ** moves.clip(-_MOST_DECADES, _MOST_DECADES) if logarithmic else mean + moves
    return np.concatenate([[mean], draws])


def _differences(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.where(np.abs(ours - theirs) <= _ROUNDING * np.abs(theirs), 0.0, ours - theirs)


def _ratios(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.where(_differences(ours, theirs) == 0, 1.0, ours / np.maximum(theirs, _TINY))


def _estimate(draws: np.ndarray) -> Estimate:
    low, high = np.quantile(draws[1:], [0.025, 0.975], method="nearest")
    return Estimate(draws[0].item(), min(low, draws[0]).item(), max(high, draws[0]).item())
