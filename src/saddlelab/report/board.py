"""One standing of a leaderboard: the order of its methods, its cells, and what it says in words."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from saddlelab.report.standings import Duel, Estimate, Row, duel, is_no_tie

GUEST = ", field × "  # in the name of an older leaderboard's row that takes no place
TITLES = {"last": "last iterate", "best": "best output", "untuned": "untuned"}
_OPENINGS = {"last": "By last iterate", "best": "By best output", "untuned": "With no tuning"}
_VERBS = {"wins": "wins", "ties": "ties", "loses": "loses", "unclear": "is in doubt"}

Titles = Callable[[str], str]


class Cell(NamedTuple):
    kind: str  # best, tie, unclear, behind, diverged or absent
    size: float | None = None  # the ratio to the best, or else the metric's value
    interval: tuple[float, float] | None = None
    is_ratio: bool = True
    shade: float = 0.0  # from 0 for the best to 1

    def __str__(self) -> str:
        if self.size is None:
            return "diverged" if self.kind == "diverged" else "n/a"
        if self.kind == "behind":
            return self.number + f" ({self.range})" * bool(self.interval)
        return "best" if self.kind == "best" and self.is_ratio else f"{self.kind} ({self.number})"

    @property
    def number(self) -> str:
        return times(self.size or 0) + "×" if self.is_ratio else f"{self.size:z.3g}"

    @property
    def range(self) -> str:
        if not self.interval:
            return ""
        if self.is_ratio:
            return "–".join(map(times, self.interval))
        return "{:z.3g} to {:z.3g}".format(*self.interval)


def times(ratio: float) -> str:
    """To two digits."""
    if 0.01 <= ratio < 1e5:
        rounded = float(f"{ratio:.2g}")
        return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:.{1 if rounded >= 1 else 2}f}"
    digit, _, exponent = f"{ratio:.0e}".partition("e")
    return f"{digit}e{int(exponent)}" if exponent else digit


class Board:
    def __init__(self, rows: Sequence[Row]) -> None:
        self.standing = rows[0]["standing"]
        self.problems = list(dict.fromkeys(row["problem"] for row in rows))
        self.own = list(dict.fromkeys(row["method"] for row in rows if row["own"]))
        self._entered: dict[str, dict[str, Row]] = {row["method"]: {} for row in rows}
        self._ranked: dict[str, list[Row]] = {problem: [] for problem in self.problems}
        for row in (row for row in rows if row["trials"]):
            self._entered[row["method"]][row["problem"]] = row
            self._ranked[row["problem"]] += [row] * (GUEST not in row["method"])
        for own in self._ranked.values():
            own.sort(key=lambda row: math.inf if _is_lost(row) else row["rank"])
        # One that runs on more games comes first, so that no single game puts it at the head.
        self.methods = sorted(
            self._entered, key=lambda m: (-len(self._entered[m]), self._place(m, self._entered[m]))
        )

    def rows_of(self, method: str) -> dict[str, Row]:
        """By problem, where it applies."""
        return self._entered[method]

    def is_partial(self, method: str) -> bool:
        return len(self._entered[method]) < len(self.problems)

    def leader(self, problem: str, without: str | None = None) -> Row | None:
        return next((row for row in self._ranked[problem] if row["method"] != without), None)

    def featured(self, most: int) -> list[str]:
        """The first few, and the user's own."""
        methods = [m for m in self.methods if self._entered[m] and GUEST not in m]
        return [m for at, m in enumerate(methods) if at < most or m in self.own]

    def _place(self, method: str, problems: Sequence[str] | dict[str, Row]) -> float:
        """Its mean over these problems, from 0 for the first to 1 for the last."""
        shares = [
            1.0 if _is_lost(row) else (row["rank"] - 1) / max(1, len(self._ranked[problem]) - 1)
            for problem in problems
            for row in [self._entered[method][problem]]
        ]
        return round(float(np.mean(shares)), 9) if shares else math.inf

    def cell(self, method: str, problem: str) -> Cell:
        row, best = self._entered[method].get(problem), self.leader(problem)
        if row is None or best is None:
            return Cell("absent")
        if _is_lost(row):
            return Cell("diverged", shade=1.0)
        behind = row["rank_low"] > 1 if not row["errors"] else _is_behind(row)
        kind = "best" if row["rank"] == 1 else "behind" if behind else "tie"
        ratio, ends = row["ratio_to_best"], None
        if row["ratio_low"] is not None:
            ends = row["ratio_low"], row["ratio_high"]
        estimate = None if ratio is None else Estimate(ratio, *(ends or (ratio, ratio)))
        if kind == "tie" and (estimate or row["errors"]) and is_no_tie(row, best, estimate):
            kind = "unclear"
        if ratio is not None:
            return Cell(kind, ratio, ends, shade=min(1.0, math.log10(max(ratio, 1)) / 3))
        shade = (row["rank"] - 1) / max(1, len(self._ranked[problem]) - 1)
        return Cell(kind, row["error"], (row["error_low"], row["error_high"]), False, shade)

    def unit(self, problem: str) -> str:
        """Of a column that shows the metric itself."""
        row = self.leader(problem)
        plain = row and not _is_lost(row) and row["ratio_to_best"] is None
        return f"{row['metric']}, {row['better']} is better" if row and plain else ""

    def duels(self, method: str, rival: str | None = None) -> dict[str, tuple[Row, Duel]]:
        """By problem: with this rival, or else with the best of the others there."""
        found: dict[str, tuple[Row, Duel]] = {}
        for problem, row in self._entered[method].items():
            other = self._entered[rival].get(problem) if rival else self.leader(problem, method)
            if other:
                own = duel(row, other)
                found[problem] = other, own if rival else self._as_its_cell_says(own, row, other)
        return found

    def _as_its_cell_says(self, own: Duel, row: Row, other: Row) -> Duel:
        """A cell's interval is the wider, as another method might have been the best."""
        leads = row["rank"] == 1
        kind = self.cell((other if leads else row)["method"], row["problem"]).kind
        verdicts = {"behind": "wins" if leads else "loses", "tie": "ties", "unclear": "unclear"}
        return own._replace(verdict=verdicts.get(kind, own.verdict)) if own.difference else own

    def sentences(
        self,
        name: Titles = str,
        game: Titles = str,
        rival: str | None = None,
        subjects: Sequence[str] = (),
    ) -> list[str]:
        """Of the user's own methods, or else of the `subjects` against the `rival`."""
        opening = _OPENINGS.get(self.standing or "", "Tuned")
        if not any(row["errors"] for own in self._ranked.values() for row in own):
            return []  # an older leaderboard does not have the seeds' errors
        subjects = [m for m in (subjects if rival else self.own) if m != rival]
        said = [self._of_one(method, rival, name, game) for method in subjects]
        return [f"{opening}, {text}" for text in said or [self._of_all(name, game)]]

    def _of_one(self, method: str, rival: str | None, name: Titles, game: Titles) -> str:
        if not (duels := self.duels(method, rival)):
            return f"{name(method)} meets no rival on any game."
        clauses = []
        for verdict, verb in _VERBS.items():
            places = [
                game(problem)
                + _how(
                    own, "" if rival else name(other["method"]), other["metric"], other["better"]
                )
                for problem, (other, own) in duels.items()
                if own.verdict == verdict
            ]
            clauses += [f"{verb} on {_listed(places)}."] if places else []
        if absent := [game(p) for p in self.problems if p not in self._entered[method]]:
            clauses.append(f"does not run on {_listed(absent)}.")
        if rival:
            return f"against {name(rival)}, {name(method)} {' It '.join(clauses)}"
        problems = list(self._entered[method])
        peers = [m for m in self.methods if self._entered[m].keys() >= set(problems)]
        place = 1 + sum(self._place(m, problems) < self._place(method, problems) for m in peers)
        overall = f"{name(method)} is number {place} of {len(peers)} in mean rank."
        return f"{overall} Against each game's best rival, it {' It '.join(clauses)}"

    def _of_all(self, name: Titles, game: Titles) -> str:
        wins, ties = dict[str, list[str]](), []
        for problem, rows in self._ranked.items():
            kinds = [self.cell(row["method"], problem).kind for row in rows]
            if (level := sum(kind in ("best", "tie", "unclear") for kind in kinds)) == 1:
                wins.setdefault(name(rows[0]["method"]), []).append(game(problem))
            elif level:
                ties.append(f"{game(problem)} ({level} might be)")
        clauses = [f"{method} wins on {_listed(games)}" for method, games in wins.items()]
        clauses += [f"no method is clearly first on {_listed(ties)}"] if ties else []
        return "; ".join(clauses or ["every method diverged"]) + "."


def _is_lost(row: Row) -> bool:
    return row["rank"] is None or bool(row["diverged_seeds"])


def _is_behind(row: Row) -> bool:
    return row["difference_high"] < 0 if row["better"] == "higher" else row["difference_low"] > 0


def _how(own: Duel, rival: str, metric: str, better: str) -> str:
    """In brackets. `rival` is empty where it need not be named."""
    if own.difference is None:
        who = {"wins": rival or "the rival", "ties": "both", "loses": "it"}[own.verdict]
        return f" ({who} diverged)"
    if own.verdict == "ties":
        return f" (with {rival})" if rival else ""
    lead = own.difference.value * (1 if better == "higher" else -1)
    side = ("ahead" + f" of {rival}" * bool(rival) if lead > 0 else f"behind {rival}").strip()
    doubt = ", which may be luck" * (own.verdict == "unclear")
    if own.ratio is None:
        return f" ({abs(lead):.2g} {side} in {metric}{doubt})"
    factor = times(max(own.ratio.value, 1 / max(own.ratio.value, 1e-300)))
    return f" ({factor}× {side}{doubt})"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
