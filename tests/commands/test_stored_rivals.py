"""The suites' stored results: that they are current, and when they are used."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import saddlelab
from saddlelab.lab import source_hash
from saddlelab.lab.api import pairs_to_store
from saddlelab.lab.grid import run_one
from saddlelab.lab.objective import tail_errors
from saddlelab.lab.ranking import stored
from saddlelab.lab.regenerate import key_of, regenerate
from saddlelab.lab.session import Session
from saddlelab.optimizers import OG

STALE = "the stored rivals are stale; run `make rivals`"


@pytest.fixture(scope="module")
def shipped():
    pairs, options = pairs_to_store()
    games = {game: stored.entries_of(game) for game in {pair.problem for pair in pairs}}
    return pairs, options, games


def test_every_method_is_stored_for_every_game_under_todays_key(shipped):
    pairs, options, games = shipped
    keys = {key_of(pair, options) for pair in pairs}
    assert len(keys) == len(pairs) and keys == set().union(*games.values()), STALE


def test_no_tuned_winner_diverges_on_quartic(shipped):
    winners = [w for entry in shipped[2]["quartic"].values() for w in entry.winners]
    tuned = [w for w in winners if w.standing != "untuned" and w.tuned]
    assert len(tuned) > 40 and not any(w.result.diverged_seeds for w in tuned)


def test_a_key_follows_all_that_the_numbers_depend_on(shipped, monkeypatch):
    pairs, options, _ = shipped
    pair, other = (next(p for p in pairs if p[:2] == ("quartic", m)) for m in ("adam", "og"))
    changes = {"problem.sigma": 0.4, "run.calls": 19_999, "run.seeds": 2, "run.seed": 1}
    changes |= {"optimizer.beta1": 0.4, "schedule.r_eta": 0.5, "constraints.min": "ball"}
    requests = [pair.source.make({key: value}, 0) for key, value in changes.items()]
    keys = [stored.key_of(request, (), options) for request in requests]
    keys.append(stored.key_of(pair.source.make({}, 0), ["optimizer.beta1"], options))
    seeded = options.sampler._replace(settings=options.sampler.settings | {"seed": 1})
    for change in ({"n_trials": 191}, {"searches": 4}, {"sampler": seeded}):
        keys.append(key_of(pair, replace(options, **change)))
    usual, unrelated, read = key_of(pair, options), key_of(other, options), source_hash._read
    for module in ("optimizers.gda", "problems.analytic.quartic", "lab.ranking.searcher"):

        def edited(name, module=module):
            return read(name)[0] + "x" * (name == module), read(name)[1]

        monkeypatch.setattr(source_hash, "_read", edited)
        keys.append(key_of(pair, options))
        assert (key_of(other, options) == unrelated) == (module == "optimizers.gda")
    assert len({usual, *keys}) == 1 + len(keys)


@pytest.mark.integration
def test_a_sample_of_the_winners_gives_the_stored_errors_again(shipped):
    pairs, options, games = shipped
    for place, game in enumerate(sorted(games)):
        own = [(p, games[game][key_of(p, options)]) for p in pairs if p.problem == game]
        winners = [(p, w) for p, entry in own for w in entry.winners if w.standing == "best"]
        winners.sort(key=lambda pair: np.nan_to_num(np.mean(pair[1].errors), nan=np.inf))
        pair, winner = winners[2 + place % 4]
        result = run_one(pair.source.make(winner.keys, 0), Session(None)).result
        np.testing.assert_allclose(tail_errors(result), winner.errors, 1e-4, 1e-15, err_msg=STALE)


@pytest.mark.integration
def test_a_users_method_meets_every_stored_rival(lab):
    shutil.copy(Path(__file__).parents[2] / "examples" / "method.py", lab.home)
    text = lab(
        "leaderboard --suite quick optimizer.factory=method.py:HeavyDSEG "
        "hydra.sweeper.games=[bilinear]"
    )
    assert "By last iterate, HeavyDSEG is number" in text
    board = saddlelab.load("leaderboard")
    rows = board.to_frame()
    assert set(rows[~rows.stored].method) == {"HeavyDSEG"} and rows.method.nunique() > 25
    assert len(lab.runs()) == 1 + 3
    assert np.isfinite(board.standing("best").reach(1.0).seconds[["shgd on bilinear"]]).all()
    for again in (saddlelab.load(board.run_id), saddlelab.load(board.save("copy"))):
        assert again.to_frame().equals(rows) and again.results.keys() == board.results.keys()
    assert "against shgd, HeavyDSEG" in lab("report copy --against shgd")


@pytest.mark.integration
def test_from_python_the_rivals_join_on_request():
    given = {"suite": "quick", "games": "quartic"}
    assert set(saddlelab.leaderboard(None, OG(), **given).to_frame().method) == {"og"}
    rows = saddlelab.leaderboard(None, OG(), rivals=True, **given).to_frame()
    assert rows.stored.all() and rows.method.nunique() > 25


@pytest.mark.integration
def test_regenerating_computes_only_what_is_missing(shipped, monkeypatch, tmp_path):
    monkeypatch.setattr(stored, "FOLDER", tmp_path)
    names = ("gda", "svre", "dseg_adaptive")
    pairs = [pair for pair in shipped[0] if pair.problem == "bilinear" and pair.method in names]
    options = replace(shipped[1], n_trials=2)
    assert [regenerate(own, options) for own in (pairs[:1], pairs, pairs)] == [1, 2, 0]
    assert len(stored.entries_of("bilinear")) == 3
