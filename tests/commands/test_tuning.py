"""`hydra/sweeper=optuna`, through the real command."""

import math
import random
import signal
import time

import optuna
import pytest
import yaml
from lab import SMALL, wait_until

from saddlelab import load_result
from saddlelab.lab.objective import objective

TUNE = f"sweep tune_dseg {SMALL} hydra.sweeper.n_jobs=4"
UNTRACKED = f"{TUNE} tracking.enabled=false"


def studies(lab):
    uri = f"sqlite:///{lab.home / 'optuna.db'}"
    return [optuna.load_study(study_name=n, storage=uri) for n in optuna.get_all_study_names(uri)]


def course(study):
    return [(t.state, t.params, t.value and round(t.value, 7)) for t in study.trials]


def outcome(lab):
    return yaml.safe_load((lab.latest() / "optimization_results.yaml").read_text())


def test_a_search_starts_from_the_config_and_ends_on_fresh_seeds(lab, figures):
    lab(f"{TUNE} run.seeds=5 hydra.sweeper.n_trials=8")
    (study,), (parent,), folder = studies(lab), lab.parents(), lab.latest()
    assert study.trials[0].params == {
        "schedule.gamma1": 1.0,
        "schedule.r_gamma": 0.0,
        "schedule.eta1": 0.1,
        "schedule.r_eta": 1.0,
    }
    first = load_result(folder / "0")
    assert first.seeds == [0, 1, 2, 3, 4]
    assert study.trials[0].value == pytest.approx(
        math.log10(first.mean()[first.steps >= 160].mean())
    )
    summary = outcome(lab)
    assert (summary["best_params"], summary["best_value"]) == (study.best_params, study.best_value)
    start, winner = load_result(folder / "start"), load_result(folder / "winner")
    assert start.seeds == winner.seeds
    assert not set(winner.seeds) & set(first.seeds)
    ratio = 10 ** (objective(winner) - objective(start))
    assert summary["fresh_seeds"]["ratio"] == pytest.approx(ratio)
    assert len(lab.children()) == 8 + 2
    assert {run.info.status for run in lab.runs()} == {"FINISHED"}
    stored = {file.path for file in lab.client().list_artifacts(parent.info.run_id)}
    assert {"history.png", "importance.png", "best_config.yaml"} <= stored

    lab(f"sweep '{folder}/best_config.yaml' run.force=true tracking.enabled=false")
    assert objective(lab.results()[0]) == pytest.approx(study.best_value)


@pytest.mark.integration
def test_a_stopped_search_completes_its_budget_with_the_same_trials(bare_lab, monkeypatch):
    from saddlelab.lab.search.rounds import Search

    command, record = f"{UNTRACKED} hydra.sweeper.n_trials=18", Search._record

    def stop_at_trial_13(self, number, result):
        if number == 13:
            signal.raise_signal(signal.SIGINT)
        record(self, number, result)

    with monkeypatch.context() as patch:
        patch.setattr(Search, "_record", stop_at_trial_13)
        assert bare_lab.attempt(command).code == 130
    bare_lab(command)
    bare_lab(f"{command} run.force=true")
    resumed, undisturbed = studies(bare_lab)
    assert len(resumed.trials) == 18
    assert course(resumed) == course(undisturbed)


@pytest.mark.integration
def test_a_larger_budget_extends_the_study(bare_lab):
    for budget in (4, 10, 10):
        bare_lab(f"{UNTRACKED} hydra.sweeper.n_trials={budget}")
    (study,) = studies(bare_lab)
    assert len(study.trials) == 10


@pytest.mark.integration
def test_diverged_trials_are_bad_values_and_hopeless_ones_are_pruned(bare_lab):
    bare_lab(
        f"{UNTRACKED} hydra.sweeper.n_trials=32 hydra/sweeper/sampler=random "
        "'schedule.eta1=tag(log, interval(1e-4, 100))'"
    )
    (study,) = studies(bare_lab)
    diverged = [t.value for t in study.trials if t.user_attrs.get("diverged")]
    sound = [t.value for t in study.trials if t.value and not t.user_attrs.get("diverged")]
    assert max(sound) < min(diverged) <= max(diverged) < 100
    pruned = [t.number for t in study.trials if t.state.name == "PRUNED"]
    assert load_result(bare_lab.latest() / str(pruned[0])).steps[-1] < 200


def test_a_search_with_no_finite_trial_says_so(bare_lab):
    text = bare_lab.refusal(
        f"{UNTRACKED} hydra.sweeper.n_trials=4 'schedule.eta1=interval(50, 99)'"
    )
    assert "All 4 trials diverged" in text


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("run.seed=1,2,3", "run.seed: cannot be tuned"),
        ("'schedule.eta1=interval(-1, 1)'", "schedule.eta1: must be above 0"),
        ("'schedule.eta=interval(0, 1)'", "schedule.eta1"),
        ("'schedule.eta1=tag(log, interval(0, 1))'", "log"),
        ("hydra.sweeper.n_trials=0", "hydra.sweeper.n_trials"),
        ("hydra.sweeper.storage=studies.db", "sqlite:///studies.db"),
    ],
)
def test_a_bad_search_is_refused_before_any_trial(bare_lab, overrides, words):
    assert words in bare_lab.refusal(f"{TUNE} {overrides}")
    assert not list(bare_lab.home.glob("*.db"))


@pytest.mark.integration
def test_a_named_study_takes_no_trials_of_another_problem(bare_lab):
    command = f"{UNTRACKED} hydra.sweeper.n_trials=2 hydra.sweeper.study_name=mine"
    bare_lab(command)
    assert "cannot be compared" in bare_lab.refusal(f"{command} problem.sigma=0.1")


@pytest.mark.integration
@pytest.mark.parametrize("seed", range(2))
def test_tuning_beats_the_papers_anchored_values(bare_lab, seed):
    bare_lab(
        f"sweep tune_anchored run.steps=1e4 hydra.sweeper.sampler.seed={seed} "
        "tracking.enabled=false"
    )
    assert outcome(bare_lab)["fresh_seeds"]["ratio"] <= 0.9


@pytest.mark.integration
def test_processes_share_a_new_sqlite_study_and_trials_run_in_workers(bare_lab):
    command = f"{TUNE} hydra.sweeper.n_trials=40"
    launchers = ("batched", "batched", "joblib")
    for process in [bare_lab.start(f"{command} hydra/launcher={name}") for name in launchers]:
        assert "locked" not in bare_lab.finish(process)
    (study,), (parent,) = studies(bare_lab), bare_lab.parents()
    assert len(study.trials) == 40
    assert parent.info.status == "FINISHED"
    assert [run.info.status for run in bare_lab.children()] == ["FINISHED"] * 42


@pytest.mark.integration
def test_a_search_killed_again_and_again_ends_as_an_undisturbed_one(lab):
    command, moments = f"{TUNE} hydra.sweeper.n_trials=60", random.Random(0)
    for _ in range(6):
        started = len(lab.children())
        process = lab.start(command)
        wait_until(lambda p=process, n=started: p.poll() is not None or len(lab.children()) > n)
        time.sleep(moments.uniform(0, 1.5))
        lab.stop(process)
    lab.finish(lab.start(command))
    lab(f"{command} run.force=true tracking.enabled=false")
    killed, undisturbed = studies(lab)
    assert course(killed) == course(undisturbed)
    finished = [run.info.run_name for run in lab.children() if run.info.status == "FINISHED"]
    assert len(finished) == len(set(finished)) == 62
    assert {run.info.status for run in lab.runs()} == {"FINISHED", "KILLED"}


@pytest.mark.integration
def test_the_study_opens_in_optuna_dashboard(bare_lab):
    import requests
    from lab import answers, free_port

    bare_lab(f"{UNTRACKED} hydra.sweeper.n_trials=6")
    url = f"http://127.0.0.1:{(port := free_port())}/api/studies"
    bare_lab.start(f"sqlite:///optuna.db --host 127.0.0.1 --port {port}", "optuna-dashboard")
    wait_until(lambda: answers(url))
    (study,) = requests.get(url, timeout=30).json()["study_summaries"]
    assert len(requests.get(f"{url}/{study['study_id']}", timeout=30).json()["trials"]) == 6
