"""The trials themselves, for each sampler and each form of range."""

import math
import random
import signal
from itertools import cycle

import optuna
import pytest
from hydra_plugins.hydra_optuna_sweeper._impl import create_optuna_distribution_from_override

from saddlelab.cli.arguments import parse as hydra_parse
from saddlelab.lab.search.ranges import Interval, parse
from saddlelab.lab.search.rounds import Search

TUNE = (
    "sweep tune problem=planar optimizer=lookahead run.steps=20 run.seeds=1 "
    "tracking.enabled=false hydra.sweeper.n_jobs=4"
)
SAMPLERS = ["tpe", "random", "qmc", "cmaes", "gp", "nsgaii", "nsgaiii"]
# A form, its key, the type of its values, and the values that it allows.
CONTINUOUS = [
    ("interval(0, 1)", "schedule.r_eta", float, (0, 1)),
    ("tag(log, interval(0.001, 0.1))", "schedule.eta1", float, (0.001, 0.1)),
    ("tag(log, relative, interval(0.1, 2))", "optimizer.alpha", float, (0.05, 1)),
]
DISCRETE = [
    ("int(interval(1, 100))", "schedule.offset", int, range(1, 101)),
    ("tag(log, int(interval(1, 50)))", "schedule.offset", int, range(1, 51)),
    ("interval(2, 40)", "optimizer.k", int, range(2, 41)),  # a setting that must be whole
    ("range(10, 200, 10)", "optimizer.k", int, range(10, 200, 10)),
    ("range(0.05, 1, 0.05)", "optimizer.alpha", float, [k / 20 for k in range(1, 20)]),
    ("choice(gda, eg, dseg)", "optimizer.base", str, ["gda", "eg", "dseg"]),
    ("0.1,0.2,0.3,0.4,0.5", "schedule.eta1", float, [0.1, 0.2, 0.3, 0.4, 0.5]),
]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They take most of a small search's time."""
    monkeypatch.setattr("saddlelab.report.tuning.Tuning.write_summary", lambda *_: [])


def trials_of_each_study():
    names = optuna.get_all_study_names("sqlite:///optuna.db")
    return [optuna.load_study(study_name=n, storage="sqlite:///optuna.db").trials for n in names]


def stopped_and_resumed(lab, monkeypatch, command, at):
    record = Search._record

    def stop(self, number, result):
        if number == at:
            signal.raise_signal(signal.SIGINT)
        record(self, number, result)

    with monkeypatch.context() as patch:
        patch.setattr(Search, "_record", stop)
        assert lab.attempt(command).code == 130
    lab(command)
    lab(f"{command} run.force=true")
    resumed, undisturbed = trials_of_each_study()
    assert [t.params for t in resumed] == [t.params for t in undisturbed]
    assert all(trial.state.is_finished() for trial in resumed)
    return resumed


def check(trials, key, kind, allowed):
    values = [trial.params[key] for trial in trials]
    assert {type(value) for value in values} == {kind}
    if isinstance(allowed, tuple):
        assert allowed[0] <= min(values) < max(values) <= allowed[1]
    else:
        assert {round(v, 9) if kind is float else v for v in values} <= set(allowed)


def searches():
    """Each sampler meets every form in two searches, and a few values alone in a third."""
    first = [*CONTINUOUS, DISCRETE[0], DISCRETE[2], DISCRETE[5]]
    second = [case for case in DISCRETE if case not in first]
    for sampler, few in zip(SAMPLERS, cycle(DISCRETE[3:])):
        yield from ((sampler, cases) for cases in (first, second, [few]))
    yield from (("grid", [case]) for case in DISCRETE)
    yield from ((sampler, [CONTINUOUS[0]]) for sampler in ("tpe", "cmaes"))


@pytest.mark.integration
@pytest.mark.parametrize(("sampler", "cases"), list(searches()))
def test_trials_are_distinct_in_range_and_of_the_right_type_also_after_a_resume(
    bare_lab, monkeypatch, sampler, cases
):
    ranges = " ".join(f"'{key}={form}'" for form, key, *_ in cases)
    command = f"{TUNE} hydra/sweeper/sampler={sampler} hydra.sweeper.n_trials=14 {ranges}"
    count = min(14, math.prod(14 if isinstance(own, tuple) else len(own) for *_, own in cases))
    trials = stopped_and_resumed(bare_lab, monkeypatch, command, at=min(5, count - 1))
    points = {tuple(str(trial.params[key])[:12] for _, key, *_ in cases) for trial in trials}
    assert len(trials) == len(points) == count
    for _, *expected in cases:
        check(trials, *expected)


@pytest.mark.integration
def test_64_quasi_random_trials_are_64_points_that_fill_the_range(bare_lab):
    command = f"{TUNE} hydra/sweeper/sampler=qmc hydra.sweeper.n_jobs=16"
    for budget in (20, 65):
        bare_lab(f"{command} hydra.sweeper.n_trials={budget} 'optimizer.alpha=interval(0.1, 0.74)'")
    ((_, *trials),) = trials_of_each_study()
    places = sorted(round(100 * trial.params["optimizer.alpha"]) for trial in trials)
    assert len(set(places)) >= 63
    assert (places[0], places[-1]) == (10, 73)


def test_a_grid_tries_each_point_once(bare_lab):
    bare_lab(
        f"{TUNE} hydra/sweeper/sampler=grid 'schedule.offset=range(10, 40, 10)' "
        "'schedule.eta1=choice(0.05, 0.1)'"
    )
    (trials,) = trials_of_each_study()
    points = sorted(tuple(trial.params.values()) for trial in trials)
    assert points == [(offset, eta) for offset in (10, 20, 30) for eta in (0.05, 0.1)]


@pytest.mark.parametrize("name", ["my_space.draw", "my_space.py:draw"])
def test_a_function_in_the_current_folder_draws_its_own_ranges(bare_lab, name):
    (bare_lab.home / "my_space.py").write_text(
        "def draw(config, trial):\n"
        "    assert config.optimizer.name == 'dseg'\n"
        "    trial.suggest_float('schedule.gamma1', 0.2, 0.45)\n"
    )
    command = f"{TUNE} optimizer=dseg hydra.sweeper.custom_search_space={name}"
    bare_lab(f"{command} hydra.sweeper.n_trials=7")
    (trials,) = trials_of_each_study()
    check(trials, "schedule.gamma1", float, (0.2, 0.45))
    assert len({trial.params["schedule.eta1"] for trial in trials}) == 7
    assert "draws it too" in bare_lab.refusal(f"{command} 'schedule.gamma1=interval(1, 2)'")


def test_ranges_are_read_as_hydra_reads_them():
    rng = random.Random(0)
    texts = ["choice(a, 'b', true, [1, 2], 1e-3)", "1,2.5,x", "range(5)", "sort(3,1,2)"]
    texts += ["float(range(1, 4))", "int(1.5, 2.5)", "range(stop=9, start=2, step=3)"]
    texts += ["sort(choice(1, 2), reverse=true)", "tag(mine, range(9, 0, -2))"]
    for _ in range(100):
        scale = rng.choice([1, 1, 10, 100])
        low, span, step = (rng.randrange(*ends) for ends in ((-50, 50), (1, 60), (1, 9)))
        ends = [end if scale == 1 else end / scale for end in (low, low + span, step)]
        texts.append(f"range({', '.join(map(str, ends))})")
    for text in texts:
        (override,) = hydra_parse([f"key={text}"])
        assert parse(text) == create_optuna_distribution_from_override(override), text
    assert parse("int(tag(log, interval(end=9, start=1)))") == Interval(1, 9, {"log"}, whole=True)
