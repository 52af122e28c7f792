"""A leaderboard from start to end: each pair is looked up or tuned, and then all are ranked."""

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from saddlelab.core.errors import Declined, InputError
from saddlelab.lab.catalogue import sections_of
from saddlelab.lab.checker import Checker
from saddlelab.lab.job import Job, Request, all_valid, digest, raise_failures
from saddlelab.lab.portable import data_hashes
from saddlelab.lab.process import only_errors
from saddlelab.lab.ranking import stored
from saddlelab.lab.ranking.drivers import finished, on_another_core
from saddlelab.lab.ranking.entry import Entry, Standing
from saddlelab.lab.ranking.kept import KeptTuning, kept_entry, place_of
from saddlelab.lab.ranking.pair import Pair, course_of
from saddlelab.lab.ranking.recipe import write_recipe
from saddlelab.lab.ranking.rows import Contestant, rows_of
from saddlelab.lab.ranking.studies import store_studies
from saddlelab.lab.ranking.suites import STANDINGS, every_method
from saddlelab.lab.ranking.terms import Terms
from saddlelab.lab.ranking.tuning import Tuning
from saddlelab.lab.schema import handling_of
from saddlelab.lab.search.options import Options
from saddlelab.lab.search.storage import Storage
from saddlelab.lab.search.tune import write_best_config
from saddlelab.lab.session import Session
from saddlelab.lab.source_hash import definition_hash
from saddlelab.report.leaderboard import Leaderboard
from saddlelab.report.rankings import run_name
from saddlelab.tracking.records import legal

log = logging.getLogger(__name__)


@dataclass
class _Slot:
    pair: Pair
    request: Request
    key: str | None = None
    entry: Entry | None = None
    task: KeptTuning | None = None


@only_errors("optuna")
def hold_contest(
    pairs: Sequence[Pair], options: Options, session: Session, *, suite: bool, rivals: bool
) -> Leaderboard:
    """With `rivals`, every method joins that is stored for all the games."""
    slots = [_slot(pair, number) for number, pair in enumerate(pairs)]
    _check_fairness(slots, options, suite)
    first, standings = slots[0].request, STANDINGS if suite else (None,)
    stock, force = cache(stored.entries_of), handling_of(first.config).force
    for slot in slots if suite and not force else ():
        slot.key = stored.key_of(slot.request, slot.pair.source.fixed, slot.pair.options(options))
        slot.entry = stock(slot.pair.problem).get(slot.key or "")
    names = [run_name(slot.pair.method, slot.pair.problem) for slot in slots]
    all_valid(
        [(n, partial(_prepare, s, options, standings)) for n, s in zip(names, slots, strict=True)]
    )
    if all(slot.entry and slot.entry.objection for slot in slots):
        Checker().all([slot.request for slot in slots])  # which says why
    if rivals and not force:
        slots += _stored_rivals(slots, options, stock)
    waiting = [slot for slot in slots if slot.task]
    paces = [p for game in {s.pair.problem: 0 for s in slots} for p in _pace(slots, game, stock)]
    storage = Storage(options.storage, first)
    with session.opened(first):
        session.open_sweep("leaderboard", digest([storage.place, [slot.key for slot in slots]]))
        for at, value in finished([*(s.task for s in waiting if s.task), *paces], session):
            if at < len(waiting):
                waiting[at].entry = value
            else:
                paces[at - len(waiting)].apply(value)
        searched = {
            f"{'suite-' * suite}{s.pair.method}-{s.pair.problem}"[:200] + f"-{s.key[:8]}": s.entry
            for s in slots
            if s.key and s.entry and s.entry.trials
        }
        copy = partial(store_studies, options.storage, first, searched, fresh=force)
        with on_another_core(copy) if storage.uri and searched else nullcontext():
            board = _ranked(slots, standings, session)
            board.recipe = partial(write_recipe, pairs, options, suite=suite, rivals=rivals)
            firsts = [row for row in board.rows if row["rank"] == 1]
            tags = {f"{r['standing'] or 'best'}.{legal(r['problem'])}": r["method"] for r in firsts}
            session.publish(board, [], {}, tags)
    return board


def _slot(pair: Pair, number: int) -> _Slot:
    subfolder = re.sub(r"[^\w.=-]", "_", f"{number}-{pair.problem}-{pair.method}")[:100]
    data = data_hashes(pair.source.make({}, "first"))

    def make(values: Mapping[str, Any], place: int | str) -> Request:
        return replace(pair.source.make(values, f"pairs/{subfolder}/{place}"), data=data)

    return _Slot(pair._replace(source=pair.source._replace(make=make)), make({}, 0))


def _check_fairness(slots: Sequence[_Slot], options: Options, suite: bool) -> None:
    if options.study_name:
        raise InputError("hydra.sweeper.study_name: a leaderboard names its own studies")
    if "run.steps" in (fixed := slots[0].pair.source.fixed):
        raise InputError("run.steps: a leaderboard counts oracle calls, so set run.calls instead")
    if suite and "run.output" in fixed:
        raise InputError("run.output: a suite ranks both the last iterate and the best output")
    for (problem, method), count in Counter(slot.pair[:2] for slot in slots).items():
        if count > 1:
            raise InputError(f"leaderboard: {run_name(method, problem)} is there {count} times")
    runs = [(slot.pair.problem, slot.request.config["run"]) for slot in slots]
    for key in ("calls", "seeds", "seed", "metric", "instances"):
        if len({(problem, run[key]) for problem, run in runs}) > len(dict(runs)):
            raise InputError(f"run.{key}: must be the same for all, or the ranking would be unfair")


def _prepare(slot: _Slot, options: Options, standings: Sequence[Standing]) -> None:
    """Gives it its entry, or else the task that will make it."""
    if slot.entry:
        return
    try:
        base = Checker()(slot.request)
    except Declined as why:
        slot.entry = Entry.declined(why)
        return
    source, options = slot.pair.source, slot.pair.options(options)
    asked = [base.config["optimizer"], base.config["schedule"], stored.held(source.fixed)]
    slot.key = digest([base.key, asked, course_of(options), standings, definition_hash()])
    place, afresh = place_of(base, slot.key), handling_of(base.config).force
    if afresh or not (entry := kept_entry(place)):
        tuning = Tuning(Terms(source, options), options, standings)
        slot.task = KeptTuning(tuning, place, afresh=afresh)
    else:
        slot.entry = entry


def _stored_rivals(slots: Sequence[_Slot], options: Options, stock: Any) -> list[_Slot]:
    games, found = {slot.pair.problem: slot for slot in slots}.values(), []
    for name in every_method():
        if any(slot.pair.method.split(" ")[0] == name for slot in slots):
            continue
        section, own = {"optimizer": sections_of("optimizer", name)["optimizer"]}, []
        for pair, request in ((game.pair, game.request) for game in games):
            objects = {k: v for k, v in request.objects.items() if k not in ("optimizer", "call")}
            request = replace(request, config=request.config | section, objects=objects)
            fixed = [key for key in pair.source.fixed if not key.startswith("optimizer.")]
            key = stored.key_of(request, fixed, pair.options(options))
            own.append(
                _Slot(pair._replace(method=name), request, key, stock(pair.problem).get(key))
            )
        if all(slot.entry for slot in own) and any(s.entry and s.entry.winners for s in own):
            found += own
    return found


def _pace(slots: Sequence[_Slot], game: str, stock: Any) -> list[stored.Pace]:
    own = [s for s in slots if s.pair.problem == game and s.entry and s.entry.stored]
    if not own:
        return []
    result, request = stored.Pace.yardstick(stock(game).values()), own[0].request
    config = result.config | {"tracking": request.config["tracking"]}
    folder = request.folder and request.folder.parent / "trials" / "pace"
    job = Checker()(Request(config=config, home=request.home, folder=folder, role="trial of pace"))
    return [stored.Pace(job, [s.entry for s in own if s.entry], float(result.seconds[-1]))]


def _ranked(slots: Sequence[_Slot], standings: Sequence[Standing], session: Session) -> Leaderboard:
    """The winners that were computed here are saved and tracked, each as a job."""
    contestants, jobs, results = [], dict[Job, Any](), {}
    for slot in slots:
        entry = slot.entry
        assert entry
        problem, method, source, _ = slot.pair
        is_own = not stored.is_built_in(slot.request, "optimizer")
        contestants.append(Contestant(problem, method, entry, is_own))
        for winner in entry.winners:
            name, role = run_name(method, problem, winner.standing), "winner"
            role += f"_{winner.standing}" if winner.standing else ""
            results[name] = winner.result
            if not entry.stored:
                job = Checker()(replace(source.make(winner.keys, role), role=role, name=name))
                jobs[job] = winner.result
                winner.result.config = job.resolved
                place = job.folder and (job.folder if winner.standing else job.folder.parent)
                seeds = {k: v for k, v in winner.keys.items() if not k.startswith("run.seed")}
                write_best_config(source.make(seeds, 0), place)
    raise_failures(session.run(list(jobs), known=jobs))
    warnings = list(dict.fromkeys(own.entry.warning for own in contestants if own.entry.warning))
    for warning in warnings:
        log.warning("%s", warning)
    trials = [
        {"problem": own.problem, "method": own.method} | trial
        for own in contestants
        for trial in own.entry.trials
    ]
    return Leaderboard(rows_of(contestants, standings), results, warnings, trials)
