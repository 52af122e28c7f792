"""Tunes every pair of a problem and a method, reruns the winners on fresh seeds, and ranks them."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from saddlelab.core.errors import Declined, InputError
from saddlelab.lab.checker import Checker
from saddlelab.lab.job import Job, Source, all_valid, digest, raise_failures
from saddlelab.lab.process import only_errors
from saddlelab.lab.ranking.rows import Entry, rows_of
from saddlelab.lab.ranking.two_standings import TwoStandings
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.rounds import Search, run_rounds
from saddlelab.lab.search.storage import Storage
from saddlelab.lab.search.tune import write_best_config
from saddlelab.lab.session import Session
from saddlelab.report.leaderboard import GUEST, Leaderboard, run_name
from saddlelab.tracking.records import legal

log = logging.getLogger(__name__)


class Pair(NamedTuple):
    problem: str
    method: str
    source: Source


@only_errors("optuna")
def hold_contest(
    pairs: Sequence[Pair], options: Options, session: Session, *, two_standings: bool = False
) -> Leaderboard:
    if options.study_name:
        raise InputError("hydra.sweeper.study_name: a leaderboard names its own studies")
    _check_fairness(pairs)
    if two_standings and "run.output" in pairs[0].source.fixed:
        raise InputError("run.output: a suite ranks both the last iterate and the best output")
    kind = TwoStandings if two_standings else Search
    names = [run_name(pair.method, pair.problem) for pair in pairs]
    attempts = [partial(_entry, pair, number, kind, options) for number, pair in enumerate(pairs)]
    entries = all_valid(list(zip(names, attempts, strict=True)))
    if not (searches := [entry.search for entry in entries if entry.search]):
        Checker().all([pair.source.make({}, 0) for pair in pairs])  # which says why
    warnings = list(dict.fromkeys(s.goal.warning for s in searches if s.goal.warning))
    for warning in warnings:
        log.warning("%s", warning)
    storage = Storage(options.storage, searches[0].base)
    with session.opened(searches[0].base):
        for problem, method, search, _ in entries:
            if search:
                search.open(storage, f"{'suite-' * two_standings}{method}-{problem}"[:200])
        studies = [search.study.study_name for search in searches]
        session.open_sweep("leaderboard", digest([storage.place, studies, options.n_trials]))
        problems = dict.fromkeys(entry.problem for entry in entries)
        groups = [[e.search for e in entries if e.search and e.problem == p] for p in problems]
        # Thousands of trials would bury the winners in MLflow; the studies have them.
        run_rounds(groups, session, track=False)
        finals = [job for e in entries for one in kind.standings for job in _final_jobs(e, one)]
        raise_failures(outcomes := session.run(finals))
        results = {outcome.job.name: outcome.result for outcome in outcomes if outcome.result}
        rows = [row for one in kind.standings for row in rows_of(entries, results, one)]
        board = Leaderboard(rows, results, warnings)
        firsts = [row for row in board.rows if row["rank"] == 1 and GUEST not in row["method"]]
        tags = {f"{r['standing'] or 'best'}.{legal(r['problem'])}": r["method"] for r in firsts}
        session.publish(board, [], {}, tags)
    return board


def _check_fairness(pairs: Sequence[Pair]) -> None:
    if "run.steps" in pairs[0].source.fixed:
        raise InputError("run.steps: a leaderboard counts oracle calls, so set run.calls instead")
    for (problem, method), count in Counter(pair[:2] for pair in pairs).items():
        if count > 1:
            raise InputError(f"leaderboard: {run_name(method, problem)} is there {count} times")
    runs = [(pair.problem, pair.source.make({}, 0).config["run"]) for pair in pairs]
    for key in ("calls", "seeds", "seed", "metric", "instances"):
        if len({(problem, run[key]) for problem, run in runs}) > len(dict(runs)):
            raise InputError(f"run.{key}: must be the same for all, or the ranking would be unfair")


def _entry(pair: Pair, number: int, kind: type[Search], options: Options) -> Entry:
    subfolder = re.sub(r"[^\w.=-]", "_", f"{number}-{pair.problem}-{pair.method}")[:100]
    source = pair.source._replace(
        make=lambda values, place: pair.source.make(values, f"pairs/{subfolder}/{place}")
    )
    try:
        return Entry(pair.problem, pair.method, kind(source, {}, options))
    except Declined as why:
        return Entry(pair.problem, pair.method, None, str(why).removeprefix("optimizer: "))


def _final_jobs(entry: Entry, standing: str | None) -> list[Job]:
    if (search := entry.search) is None or (chosen := search.choice(standing)) is None:
        return []
    trial, keys = chosen
    if search.goal.final_metric != search.goal.metric:
        keys = keys | {"run.metric": search.goal.final_metric}
    role = f"winner_{standing}" if standing else "winner"
    winner = search.rerun(keys, role, run_name(entry.method, entry.problem, standing))
    if winner.folder:
        write_best_config(search, chosen[1], winner.folder if standing else winner.folder.parent)
    scale = winner.config["problem"]["field_scale"]
    jobs = [winner]
    for factor, guest in entry.guests().items() if not (trial.params or standing) else ():
        scaled = keys | {"problem.field_scale": factor * scale}
        jobs.append(search.rerun(scaled, f"field_x{factor:g}", run_name(guest, entry.problem)))
    return jobs
