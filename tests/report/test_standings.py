"""Ranks and their intervals, and what a leaderboard says of them."""

import numpy as np
import pytest

from saddlelab import InputError, Leaderboard
from saddlelab.report.standings import duel, placed

SHARED = np.random.default_rng(0).exponential(size=20) + 1


def row(method, errors, by_search=(), problem="game", **more):
    errors = [None if np.isnan(error) else error for error in errors]
    given = {"method": method, "problem": problem, "errors": errors, "by_search": list(by_search)}
    usual = {"better": "lower", "trials": 99, "metric": "m", "diverged_seeds": None in errors}
    return given | usual | more


def ranks(rows, ratios=True):
    return {r["method"]: (r["rank_low"], r["rank"], r["rank_high"]) for r in placed(rows, ratios)}


def test_differences_are_paired_and_divergence_ranks_last():
    lost = np.where(np.arange(20) == 3, np.nan, SHARED / 100)
    rows = [row("a", SHARED), row("b", 1.01 * SHARED), row("c", lost)]
    best, second, last = placed(rows, True)
    assert second["error_low"] < best["error_high"], "unpaired, the two could not be told apart"
    assert (second["ratio_low"], second["ratio_high"]) == pytest.approx((1.01, 1.01))
    assert ranks(rows) == {"a": (1, 1, 1), "b": (2, 2, 2), "c": (3, 3, 3)}
    assert [duel(second, other).verdict for other in (best, second, last)] == [
        "loses",
        "ties",
        "wins",
    ]


def test_searches_that_disagree_widen_the_intervals():
    for spread, verdict in ((1.01, "loses"), (3, "unclear")):
        winners = 3 * SHARED.mean() * spread ** np.arange(3.0)
        best, other = placed([row("a", SHARED), row("b", 3 * SHARED, winners)], True)
        assert duel(other, best).verdict == verdict
        assert (other["rank_low"] == 1) == (other["ratio_low"] < 1) == (verdict == "unclear")


def test_an_interval_that_says_nothing_is_no_tie():
    winners = SHARED.mean() * 1.2 * 30 ** np.arange(3.0)
    best, other = placed([row("a", SHARED), row("b", 1.2 * SHARED, winners)], True)
    assert duel(other, best).verdict == duel(best, other).verdict == "unclear"


def test_a_score_keeps_an_interval_of_its_own_size_beside_a_far_larger_one():
    def scored(name, size, searches):
        return row(name, size * SHARED, size * SHARED.mean() * np.array(searches), better="higher")

    best, other = placed([scored("a", 100, [1, 0.5, 0.3]), scored("b", 0.1, [1, 0.9, 0.8])], False)
    assert other["error_high"] < 1 and duel(other, best).verdict in ("loses", "unclear")


@pytest.mark.parametrize("seeds", [3, 9])
def test_an_interval_holds_another_searchs_true_error_95_times_in_100(seeds):
    random, held = np.random.default_rng(seeds), []
    for _ in range(300):
        luck = np.sort(random.exponential(0.5, 3))
        errors = 10 + luck[0] + 0.5 * random.standard_normal(seeds)
        (found,) = placed([row("a", errors, errors.mean() + luck - luck[0])], False)
        held.append(
            found["error_low"] <= 10 + random.exponential(0.5, 3).min() <= found["error_high"]
        )
    assert 0.92 < np.mean(held) < 1


def test_negative_values_tie_and_rank_as_any_others():
    values = np.array([[-1.0, -1.2], [-1.0, -1.2 - 1e-12], [-3.0, -3.0], [np.nan, 5.0]])
    for better, expected in (("lower", [2, 2, 1, 4]), ("higher", [1, 1, 3, 4])):
        found = ranks([row(n, own, better=better) for n, own in enumerate(values)], False)
        assert [found[n][1] for n in range(4)] == expected


def board():
    factors = {
        "one": {"mine": 1, "og": 2, "eg": 4},
        "two": {"mine": 3, "og": 3, "eg": 5},
        "sum": {"mine": 50, "og": 2, "eg": 4, "svre": 1},
    }
    rows = [
        one
        for game, own in factors.items()
        for one in placed(
            [row(m, k * SHARED, problem=game, own=m == "mine") for m, k in own.items()], True
        )
    ]
    return Leaderboard(rows, {})


def test_it_says_where_a_method_wins_ties_and_loses():
    assert board().caption() == (
        "Tuned, mine is number 2 of 3 in mean rank. Against each game's best rival, it wins on one "
        "(2.0× ahead of og). It ties on two (with og). It loses on sum (50× behind svre)."
    )
    frame = board().versus("eg")
    assert list(frame.verdict) == ["wins", "wins", "loses"]
    assert list(frame.ratio) == pytest.approx([1 / 4, 3 / 5, 50 / 4])
    assert list(board().versus("svre", "og").problem) == ["sum"]
    with pytest.raises(InputError, match="Did you mean svre"):
        board().versus("svr")


def test_the_words_agree_with_the_cell_when_a_third_method_might_have_been_best():
    erratic = 1.5 * SHARED.mean() * 10 ** np.arange(3.0)
    rows = [row("a", SHARED), row("mine", 1.2 * SHARED), row("c", 1.5 * SHARED, erratic)]
    found = Leaderboard(placed([r | {"own": r["method"] == "mine"} for r in rows], True), {})
    assert found.boards[0].cell("mine", "game").kind == "behind" and "loses" in found.caption()
    rows[1] = row("mine", SHARED[::-1] * 1.05)
    found = Leaderboard(placed([r | {"own": r["method"] == "mine"} for r in rows], True), {})
    assert found.versus("a").verdict[0] == "ties"
    assert found.boards[0].cell("mine", "game").kind == "unclear" and "doubt" in found.caption()


def test_a_method_of_one_game_does_not_head_the_table():
    assert board().table()[1] == [
        ["og", "2.0× (2.0–2.0)", "best", "2.0× (2.0–2.0)"],
        ["mine", "best", "best", "50× (50–50)"],
        ["eg", "4.0× (4.0–4.0)", "1.7× (1.7–1.7)", "4.0× (4.0–4.0)"],
        ["svre", "n/a", "n/a", "best"],
    ]
