"""Copies the search that found a pair's winner into Optuna's storage, for its dashboard."""

from collections.abc import Mapping

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import TrialState, create_trial

from saddlelab.lab.job import Request
from saddlelab.lab.ranking.entry import Entry
from saddlelab.lab.search.storage import Storage


def store_studies(
    uri: str | None, request: Request, entries: Mapping[str, Entry], *, fresh: bool
) -> None:
    """It opens its own connection, as it may be in a fork. It goes on with a half-copied study."""
    storage = Storage(uri, request)
    for name, entry in entries.items():
        _store(storage, name, entry, fresh=fresh)


def _store(storage: Storage, name: str, entry: Entry, *, fresh: bool) -> None:
    """In a suite it is the search for the last iterate. Its values are in the metric's units."""
    rows = [row for row in entry.trials if row["won"] and row["standing"] in (None, "last")]
    if not rows:
        return
    ranges = {
        key: _range([row[key] for row in rows if key in row]) for key in rows[0] if "." in key
    }
    direction = "minimize" if entry.better == "lower" else "maximize"
    study = storage.study(name, direction, name, fresh=fresh)  # type: ignore[arg-type]
    with storage.locked():
        study.set_user_attr("saddlelab.log", False)
        for row in rows[len(study.trials) :]:
            params = {key: row[key] for key in ranges if key in row}
            state = TrialState.FAIL if row["value"] is None else TrialState.COMPLETE
            own = {key: ranges[key] for key in params}
            study.add_trial(
                create_trial(state=state, value=row["value"], params=params, distributions=own)
            )


def _range(values: list) -> BaseDistribution:
    if all(isinstance(value, float) for value in values):
        return FloatDistribution(min(values), max(values), log=min(values) > 0)
    return CategoricalDistribution(list(dict.fromkeys(values)))
