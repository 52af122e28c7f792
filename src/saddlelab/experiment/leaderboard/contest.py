"""Tunes every entry, reruns the winners on fresh seeds, and writes the standings."""

import re
from collections.abc import Sequence
from pathlib import Path

from saddlelab.errors import InputError
from saddlelab.experiment.compose import Composer
from saddlelab.experiment.job import Job, digest
from saddlelab.experiment.leaderboard.entries import Entry, make_entries
from saddlelab.experiment.leaderboard.standings import publish
from saddlelab.experiment.session import Executor, Session
from saddlelab.experiment.summary import print_places, raise_failures
from saddlelab.experiment.tuning.options import Options
from saddlelab.experiment.tuning.outcome import write_best_config
from saddlelab.experiment.tuning.rounds import run_rounds
from saddlelab.experiment.tuning.search import Search
from saddlelab.experiment.tuning.storage import Storage

# A method with nothing to tune is also shown on fields in other units.
_SCALES = (0.01, 100.0)


def hold_contest(
    pairs: Sequence[Sequence[str]],
    options: Options,
    composer: Composer,
    executor: Executor,
    folder: Path,
) -> None:
    if options.study_name:
        raise InputError("hydra.sweeper.study_name: a leaderboard names its own studies")
    entries = make_entries(pairs, composer)
    for number, entry in enumerate(entries):
        if not entry.base.declined:
            place = re.sub(r"[^\w.=-]", "_", f"{number}-{entry.problem}-{entry.method}")[:100]
            entry.search = Search(options, composer, entry.base.overrides, f"pairs/{place}")
    searches = [entry.search for entry in entries if entry.search]
    storage = Storage(options.storage, composer.home)
    with Session(searches[0].base, executor) as session:
        for entry in entries:
            if entry.search:
                entry.search.open(storage, f"{entry.method}-{entry.problem}"[:200])
        studies = [search.study.study_name for search in searches]
        session.open_sweep("leaderboard", digest([storage.uri, studies, options.n_trials]))
        # Thousands of trials would bury the winners in MLflow; the studies have them.
        run_rounds(searches, session, track=False)
        finals = [job for entry in entries for job in _final_jobs(entry)]
        session.run(finals)
        raise_failures(finals)
        for entry in entries:
            if entry.search and entry.winner:
                config = entry.search.config_of(entry.params)
                write_best_config(entry.winner.folder.parent / "best_config.yaml", config)
        files = publish(entries, folder)
        session.log_to_parent(files)
        print_places(session, folder, files)


def _final_jobs(entry: Entry) -> list[Job]:
    if entry.search is None or (best := entry.search.winner()) is None:
        return []
    entry.params = best.params
    entry.winner = entry.search.rerun(best.params, "winner")
    entry.winner.name = f"{entry.method} on {entry.problem}"
    for scale in () if best.params else _SCALES:
        units = scale * entry.base.config["problem"]["field_scale"]
        job = entry.search.rerun({"problem.field_scale": units}, f"field_x{scale:g}")
        job.name, entry.scaled[scale] = f"{entry.winner.name}, field × {scale:g}", job
    return [entry.winner, *entry.scaled.values()]
