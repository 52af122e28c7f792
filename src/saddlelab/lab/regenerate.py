"""`make rivals`: computes the stored rivals that are stale or missing. Each is saved as it ends."""

import logging
from collections.abc import Sequence

from saddlelab.core.errors import Declined
from saddlelab.lab.api import pairs_to_store
from saddlelab.lab.portable import versions
from saddlelab.lab.process import only_errors
from saddlelab.lab.ranking import stored
from saddlelab.lab.ranking.drivers import finished
from saddlelab.lab.ranking.entry import Entry, save_entries
from saddlelab.lab.ranking.kept import KeptTuning
from saddlelab.lab.ranking.pair import Pair
from saddlelab.lab.ranking.suites import STANDINGS
from saddlelab.lab.ranking.terms import Terms
from saddlelab.lab.ranking.tuning import Tuning
from saddlelab.lab.search.options import Options
from saddlelab.lab.session import Session

log = logging.getLogger("saddlelab.regenerate")


def key_of(pair: Pair, options: Options) -> str:
    return stored.key_of(pair.source.make({}, 0), pair.source.fixed, pair.options(options)) or ""


@only_errors("optuna")
def regenerate(pairs: Sequence[Pair], options: Options) -> int:
    """A game's file keeps these pairs alone. Returns how many it had to compute."""
    keys, games = [key_of(pair, options) for pair in pairs], dict[str, dict[str, Entry]]()
    for game in dict.fromkeys(pair.problem for pair in pairs):
        games[game] = {k: entry for k, entry in stored.entries_of(game).items() if k in keys}
    missing = [(p, key) for p, key in zip(pairs, keys, strict=True) if key not in games[p.problem]]

    def keep(pair: Pair, key: str, entry: Entry) -> None:
        (entries := games[pair.problem])[key] = stored.slimmed(entry)
        ordered = {key: entries[key] for key in keys if key in entries}
        save_entries(stored.file_of(pair.problem), ordered, versions=versions())
        log.info("%s on %s is stored.", pair.method, pair.problem)

    waiting = []
    for pair, key in missing:
        try:
            terms = Terms(pair.source, own := pair.options(options))
            waiting.append((pair, key, KeptTuning(Tuning(terms, own, STANDINGS))))
        except Declined as why:
            keep(pair, key, Entry.declined(why))
    for at, entry in finished([task for *_, task in waiting], Session(None)):
        keep(*waiting[at][:2], entry)
    return len(missing)


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)
    log.info("All are current; %d were computed.", regenerate(*pairs_to_store()))
