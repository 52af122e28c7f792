"""Tuning, pruning and ranking follow what a metric says of itself."""

import json
import math

import numpy as np
import optuna
import pytest
import yaml

from saddlelab import load_result
from saddlelab.core.scales import Scale
from saddlelab.lab.objective import from_log_scale, level, on_log_scale
from saddlelab.lab.search.goal import limits

# With gda, x falls from 1 as (1 − eta)^t. So the largest stepsize is the best, by any metric here.
GAME = """
import torch
from saddlelab import Game, Metric

def make():
    metrics = {
        "score": Metric(lambda x, y: 1 - 2 * x, higher_is_better=True),
        "cost": Metric(lambda x, y: x - 2, higher_is_better=False),
        "accuracy": lambda x, y: 1 - x,
        "fitness": lambda x, y: 1 - x,
        "value": lambda x, y: x - 0.5,
    }
    return Game(torch.ones(1), torch.ones(1), field=lambda x, y, batch: (x, y), metrics=metrics)
"""
SMALL = (
    "problem=custom problem.factory=game.py:make run.seeds=1 run.record_every=10 "
    "tracking.enabled=false"
)
TUNE = f"sweep tune {SMALL} optimizer=gda schedule=constant schedule.eta1=0.002 run.steps=30"


@pytest.fixture(autouse=True)
def own_game(bare_lab):
    (bare_lab.home / "game.py").write_text(GAME)


def outcome(lab):
    return yaml.safe_load((lab.latest() / "optimization_results.yaml").read_text())


@pytest.mark.parametrize(
    ("keys", "best", "told"),
    [
        ("run.metric=score", 0.1, None),
        ("run.metric=cost", 0.1, None),
        ("run.metric=value", 0.1, "value does not say which way is better, so lower"),
        ("run.metric=accuracy", 0.1, "accuracy does not say which way is better, so higher"),
        ("run.metric=fitness", 0.002, "give hydra.sweeper.direction=maximize"),
        ("run.metric=fitness hydra.sweeper.direction=maximize", 0.1, None),
    ],
)
@pytest.mark.integration
def test_a_search_goes_the_metrics_way_or_says_what_it_assumed(bare_lab, keys, best, told):
    text = bare_lab(f"{TUNE} {keys} schedule.eta1=0.002,0.02,0.1 hydra/sweeper/sampler=grid")
    summary = outcome(bare_lab)
    trials = json.loads((bare_lab.latest() / "trials.json").read_text())["trials"]
    assert trials[summary["best_trial"]]["schedule.eta1"] == best
    # The start is 0.35, which beats them all if larger is better.
    assert summary["best_params"] == {"schedule.eta1": 0.35 if best == 0.1 else best}
    assert told in text if told else "does not say" not in text
    winner = level(load_result(bare_lab.latest() / "winner"))
    assert summary["fresh_seeds"]["winner"] == winner
    assert summary["best_value"] == pytest.approx(math.log10(winner) if summary["log"] else winner)


@pytest.mark.integration
def test_a_search_upwards_prunes_the_low_and_ranks_the_diverged_last(bare_lab):
    bare_lab(
        f"{TUNE} run.steps=100 hydra.sweeper.n_trials=24 hydra/sweeper/sampler=random "
        "'schedule.eta1=tag(log, interval(0.0001, 30))'"
    )
    (name,) = optuna.get_all_study_names("sqlite:///optuna.db")
    study = optuna.load_study(study_name=name, storage="sqlite:///optuna.db")
    pruned = [t.params["schedule.eta1"] for t in study.trials if t.state.name == "PRUNED"]
    assert pruned
    assert not any(0.05 < eta < 1.9 for eta in pruned)
    assert study.best_value == pytest.approx(1, abs=1e-3)
    assert max(t.value for t in study.trials if "diverged" in t.user_attrs) < -1e6


@pytest.mark.parametrize("metric", ["score", "accuracy", "cost"])
@pytest.mark.integration
def test_a_leaderboard_puts_the_best_first(bare_lab, metric):
    text = bare_lab(
        f"leaderboard {SMALL} run.metric={metric} optimizer=gda,eg schedule=constant run.calls=20 "
        "schedule.eta1=0.05 schedule.gamma1=0.05 schedule.ratio=1 hydra.sweeper.n_trials=2"
    )
    rows = json.loads((bare_lab.home / "leaderboard/leaderboard.json").read_text())["rows"]
    first, second = rows[:2]
    better = "lower" if metric == "cost" else "higher"
    assert (first["method"], first["rank"], second["rank"], first["better"]) == (
        "gda",
        1,
        2,
        better,
    )
    assert (first["error"] > second["error"]) == (better == "higher")
    assert f"({metric}, {better} is better)" in text
    assert f"best ({first['error']:.3g})" in text


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_spares_the_best_trials_and_not_the_worst(sign, log):
    levels = (np.geomspace if log else np.linspace)(1, 100, 8)[::sign]
    scaled = np.log10(levels) if log else levels
    trials = [optuna.trial.create_trial(value=v, intermediate_values={10: v}) for v in scaled]
    bound = limits(trials, sign, log=log)[10][1]
    assert sign * levels[1] < sign * bound < sign * levels[-1]


def test_the_log_scale_keeps_its_order_below_zero():
    values = [-50.0, -0.001, 1e-20, 0.5, 7.0]
    scaled = list(map(on_log_scale, values))
    assert scaled == sorted(set(scaled))
    assert list(map(from_log_scale, scaled)) == pytest.approx(values)


def test_only_a_plain_name_suggests_that_higher_is_better():
    names = [
        "accuracy",
        "test/AUC",
        "val_acc",
        "accuracy_gap",
        "neg_accuracy",
        "1-auc",
        "error",
        "é",
    ]
    assert [Scale().rises(name) for name in names] == [True] * 3 + [False] * 5
    assert not Scale(higher_is_better=False).rises("accuracy")
