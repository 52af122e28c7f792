"""A user's own training function, run, compared, tuned and resumed."""

import itertools
import math
import re
import signal
import sys
from contextlib import suppress
from functools import partial

import numpy as np
import optuna
import pytest
import torch
from lab import wait_until

import saddlelab
from saddlelab import InputError, Loop
from saddlelab.engine.logbook import curves_of
from saddlelab.lab.fingerprint import fingerprint
from saddlelab.tracking.records import record_of

RANGE = {"problem.lr": "tag(log, interval(0.001, 1))"}
SCRIPT = """
import argparse, os, time
import torch
import saddlelab

argparse.ArgumentParser().parse_args()

class Net(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x)[:, 0]

X = torch.linspace(-1, 1, 20)[:, None]

def train(seed, log, lr=0.01, epochs=10):
    print(seed, lr, file=open("began.txt", "a"), flush=True)
    while os.path.exists("hold") and len(open("began.txt").readlines()) > 7:
        time.sleep(0.05)
    net = Net(1, 1)
    optimizer = torch.optim.SGD(net.parameters(), lr)
    for epoch in range(epochs):
        optimizer.zero_grad()
        (loss := (net(X) - X[:, 0]).square().mean()).backward()
        optimizer.step()
        log(epoch, loss=loss, weight=net.weight)

loop = saddlelab.Loop(train, metric="loss", higher_is_better=False)

def make(most=0.9):
    return saddlelab.Loop(train, higher_is_better=False, at_most={"weight": most})

if __name__ == "__main__":
    space = {"problem.lr": "interval(0, 0.5)"}
    print(saddlelab.tune(loop, space=space, trials=6, seeds=2, track=True))
"""
MINE = "problem=custom problem.factory=script.py:loop run.seeds=2"


def descend(seed, log, lr=0.01, steps=20):
    x = 1 + 0.01 * seed
    for step in range(steps):
        x *= 1 - lr
        log(step, loss=x * x, cost=lr)


LOOP = Loop(descend, metric="loss", higher_is_better=False)


@pytest.fixture
def script(lab):
    (lab.home / "script.py").write_text(SCRIPT)
    return lambda: (lab.home / "began.txt").read_text().splitlines()


def test_a_result_holds_what_was_logged_with_the_settings_given(tmp_path):
    result = saddlelab.solve(LOOP, {"lr": 0.5, "steps": 3.0}, seeds=2, seed=7)
    np.testing.assert_allclose(result.curve(), np.outer([1.07, 1.08], [0.5, 0.25, 0.125]) ** 2)
    assert result.config["problem"] == {"name": "descend", "lr": 0.5, "steps": 3}
    loaded = saddlelab.load(result.save(tmp_path / "saved"))
    np.testing.assert_array_equal(loaded.curve("cost"), np.full((2, 3), 0.5))
    assert result.plot().lines[0].get_xdata().tolist() == [0, 1, 2]


def test_the_global_generators_follow_the_seed_and_are_given_back():
    def draw(seed, log):
        log(0, loss=torch.rand(()), other=np.random.rand())

    state = torch.get_rng_state()
    both, second = (saddlelab.solve(Loop(draw), seeds=2 - seed, seed=seed) for seed in (0, 1))
    assert torch.equal(state, torch.get_rng_state())
    for name in ("loss", "other"):
        assert both.curve(name)[0] != both.curve(name)[1] == second.curve(name)[0]


def test_a_value_holds_until_the_next_whatever_the_steps():
    draws = np.random.default_rng(0)
    for _ in range(30):
        picks = [np.sort(draws.choice(30, draws.integers(1, 6), replace=False)) for _ in range(3)]
        seeds = [{"m": {int(step): draws.normal() for step in own}} for own in picks]
        steps, curves = curves_of(seeds)
        for (row, own), (at, step) in itertools.product(enumerate(seeds), enumerate(steps)):
            before = [math.nan, *(value for when, value in own["m"].items() if when <= step)]
            np.testing.assert_equal(curves["m"][row, at], before[-1])


def test_the_score_is_the_last_value_even_if_logged_once_and_seeds_stop_early():
    def train(seed, log, lr=0.1):
        for step in range(10 + 5 * seed):
            log(step, noise=step)
        log(step, accuracy=seed - (lr - 0.3) ** 2)

    loop = Loop(train, metric="accuracy", higher_is_better=True)
    search = saddlelab.tune(loop, space={"problem.lr": [0.1, 0.3, 0.9]}, seeds=2)
    assert (search.best, search.best_value) == ({"lr": 0.3}, 0.5)
    assert search.winner.seeds == [2, 3, 4, 5, 6, 7]
    assert "nan" not in repr(search.winner)


def test_compare_labels_settings_and_takes_a_winner():
    best = saddlelab.tune(LOOP, {"steps": 2}, space={"problem.lr": [0.01, 0.5]}, seeds=1).best
    runs = saddlelab.compare(LOOP, [{"steps": 2}, best], seeds=1)
    assert list(runs) == ["loop lr=default", "loop lr=0.5"]
    assert [run.mean()[-1] for run in runs.values()] == pytest.approx([0.99**4, 0.5**4])


@pytest.mark.parametrize("sampler", ["tpe", "random"])
def test_the_winner_is_the_best_of_the_feasible(sampler):
    loop = Loop(descend, higher_is_better=False, at_most={"cost": 0.1}, at_least={"cost": 0.002})
    search = saddlelab.tune(loop, space=RANGE, trials=20, seeds=1, sampler=sampler)
    rates = [trial["problem.lr"] for trial in search.trials]
    assert max(rates) > 0.1
    assert search.best_params["problem.lr"] == max(lr for lr in rates if lr <= 0.1)
    assert search.study.best_params == search.best_params
    assert "infeasible" in search.caption() and "3 of 3 seeds meet it" in repr(search)
    with pytest.raises(InputError, match=r"None of the 2 trials met.*problem.lr=0.2"):
        saddlelab.tune(loop, space={"problem.lr": [0.5, 0.2]}, seeds=1)


def test_a_trial_that_raises_or_gives_nan_fails_and_the_search_goes_on(caplog):
    def train(seed, log, kind="raises"):
        log(0, loss=-5)
        if kind == "exits":
            sys.exit(3)
        log(1, loss={"nan": math.nan, "low": -math.inf, "fine": 1}[kind])

    kinds = ["raises", "nan", "exits", "low", "fine"]
    search = saddlelab.tune(Loop(train), space={"problem.kind": kinds}, seeds=2)
    states = {trial["problem.kind"]: trial["state"] for trial in search.trials}
    assert states == dict.fromkeys(kinds, "fail") | {"fine": "complete"}
    assert search.best == {"kind": "fine"} and "4 failed" in search.caption()
    assert re.search(r"test_loops.py, line \d+: KeyError: 'raises'", caplog.text)
    assert saddlelab.solve(Loop(train), {"kind": "nan"}, seeds=1).status == "diverged"
    with pytest.raises(InputError, match=r"All 2 trials failed.*KeyError"):
        saddlelab.tune(Loop(train), space={"problem.kind": ["raises", "other"]}, seeds=1)


def test_a_hopeless_trial_is_stopped_even_through_the_users_except():
    reached = {}

    def train(seed, log, **settings):
        for step in range(1, 21):
            reached[settings["lr"]] = step
            try:
                log(step, loss=settings["lr"] + 0.01 / step)
            except Exception:
                continue

    space = {"problem.lr": "interval(0, 1)"}
    search = saddlelab.tune(Loop(train), space=space, trials=20, seeds=2, sampler="random")
    ends = {state: set() for state in ("pruned", "complete")}
    for trial in search.trials:
        ends[trial["state"]].add(reached[trial["problem.lr"]])
    assert ends == {"pruned": {2}, "complete": {20}}
    assert search.best["lr"] == min(reached)


def test_an_interruption_that_the_function_catches_still_stops_the_search():
    def train(seed, log, lr=0.1):
        with suppress(KeyboardInterrupt):
            log(1, {"loss": 1})
            signal.raise_signal(signal.SIGINT)
            log(2, loss=0)

    with pytest.raises(KeyboardInterrupt):
        saddlelab.tune(Loop(train), space=RANGE, trials=2, seeds=1)


def test_what_one_run_leaves_for_the_next_is_copied_or_pointed_out(caplog):
    def grows(seed, log, layers=[4]):  # noqa: B006
        layers.append(1)
        log(0, loss=len(layers))

    assert saddlelab.solve(Loop(grows), seeds=2).curve().tolist() == [[2], [2]]
    assert not caplog.text
    draws = np.random.default_rng(0)
    saddlelab.solve(Loop(lambda seed, log: log(0, loss=draws.random())), seeds=2)
    assert caplog.text.count("changes an object that lives outside it") == 1


def test_a_winner_that_is_lost_on_a_fresh_seed_says_so():
    def train(seed, log, lr=-3.0):
        log(1, loss=math.nan if seed == 2 and lr > 0 else 1 + abs(lr))

    search = saddlelab.tune(Loop(train), space=RANGE, trials=2, seeds=1)
    assert "is kept" in repr(search) and search.table()[1][0][:3] == ["problem.lr", -3, -3]
    search = saddlelab.tune(Loop(train), {"lr": 0.01}, space=RANGE, trials=2, seeds=1)
    assert "fails on the fresh seeds: 1 of 3" in repr(search)


def test_names_that_mlflow_would_merge_stay_apart():
    logged = {"loss_std": 7, "loss": 1, "acc@1": 2, "acc_1": 3, "final_loss": 8}
    points = record_of(saddlelab.solve(Loop(lambda seed, log: log(1, logged)), seeds=1)).points
    values = {name: value for name, value, _ in points}
    assert len(values) == len(points)
    assert [values[name] for name in ("acc_1_", "acc_1", "final_loss", "loss_std")] == [2, 3, 8, 7]


def test_a_fingerprint_follows_a_module_that_is_imported_late(tmp_path, monkeypatch):
    def train(seed, log):
        from late_helper import RATE

        log(0, loss=RATE)

    monkeypatch.syspath_prepend(tmp_path)
    found = set()
    for rate in (1, 1, 20):
        (tmp_path / "late_helper.py").write_text(f"RATE = {rate}")
        found.add(fingerprint(train))
    assert len(found) == 2


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (partial(saddlelab.solve, LOOP, {"rl": 1}), "problem.rl: unknown key.*lr"),
        (partial(saddlelab.solve, LOOP, {"seed": 1}), "run.seed is the first"),
        (partial(saddlelab.solve, LOOP, {"lr": "fast"}), "problem.lr: must be a valid number"),
        (partial(saddlelab.solve, LOOP, {"lr": print}), "functools.partial"),
        (partial(saddlelab.solve, LOOP, steps=10_000), "run.steps: plays no part"),
        (partial(saddlelab.solve, LOOP, "adam"), "optimizer: plays no part"),
        (partial(saddlelab.solve, LOOP, metric="los"), "never logged 'los'.*loss"),
        (partial(saddlelab.solve, Loop(lambda seed, log: 0)), r"Call log\(step, loss="),
        (partial(saddlelab.solve, Loop(lambda seed, log, lr: 0)), "problem.lr: has no default"),
        (partial(saddlelab.solve, Loop(lambda s, log: log(0, loss=[1, 2]))), "must be one number"),
        (partial(saddlelab.solve, Loop(lambda s, f: [f(n, loss=1) for n in (1, 0)])), "after step"),
        (partial(saddlelab.solve, Loop(descend, at_most={"gap": 1})), "never logged 'gap'"),
        (partial(saddlelab.compare, LOOP, ["dseg"]), "dicts of settings"),
        (partial(saddlelab.tune, LOOP, space=RANGE, metric="los"), "^With.*never logged 'los'"),
        (partial(saddlelab.tune, LOOP, space={"lr": [1, 2]}), "such as problem.lr"),
        (partial(saddlelab.tune, LOOP), "nothing to tune.*problem.lr"),
        (partial(saddlelab.tune, LOOP, space={"schedule.eta1": [1, 2]}), "plays no part"),
        (partial(saddlelab.leaderboard, [LOOP], ["dseg"]), "a Loop takes its own steps"),
        (partial(Loop, lambda seed: 0), r"train\(seed, log"),
        (partial(Loop, lambda seed, log, name="": 0), "rename"),
    ],
)
def test_a_mistake_is_named(attempt, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        attempt()


def test_a_fingerprint_follows_all_that_the_function_uses():
    def of(source):
        exec(compile(source, "script.py", "exec"), names := {"__name__": "__main__"})
        return fingerprint(names["train"])

    source = SCRIPT.partition("loop = ")[0].replace("parse_args()", "parse_args([])")
    assert of(source) == of(f"unused = 1\n{source}# a remark")
    edits = [("-1, 1, 20", "-1, 2, 20"), ("[:, 0]\n", "[:, -1]\n"), ("=10", "=11"), ("SGD", "Adam")]
    assert len({of(source), *(of(source.replace(*edit)) for edit in edits)}) == 5
    assert len({fingerprint(partial(descend, lr=lr)) for lr in (0.1, 0.1, 0.2)}) == 2


def test_the_commands_run_track_and_report_it(lab, script):
    lab(f"run -m {MINE} problem.lr=0.1,0.2 problem.epochs=4")
    (first, _), result = lab.children(), lab.results()[0]
    assert first.data.params["problem.lr"] == "0.1" and "schedule" not in first.data.params
    history = lab.client().get_metric_history(first.info.run_id, "weight")
    assert [point.value for point in history] == pytest.approx(result.mean("weight"))
    assert "Reported 2 runs" in lab("report")
    assert "plays no part" in lab.refusal(f"run {MINE} run.steps=1e4")
    assert "not its function" in lab.refusal("run problem=custom problem.factory=script.py:train")


def test_the_command_tunes_a_factorys_loop_and_its_winner_reruns(lab, script):
    mine = "problem=custom problem.factory=script.py:make problem.most=0.6 run.seeds=1"
    said = lab(f"sweep tune {mine} problem.lr=0.01,0.1,0.9 hydra.sweeper.n_trials=3")
    assert "1 infeasible" in said and "problem.lr=0.1\n" in said
    winner = lab.results()[[r.config["problem"]["lr"] for r in lab.results()].index(0.1)]
    lab(f"sweep '{lab.latest() / 'best_config.yaml'}' run.force=true")
    np.testing.assert_array_equal(lab.results()[0].curve(), winner.curve())


@pytest.mark.integration
@pytest.mark.parametrize("door", ["python", "command"])
def test_a_killed_search_goes_on_and_repeats_only_the_seed_that_it_was_on(lab, script, door):
    words = f"sweep tune {MINE} 'problem.lr=interval(0, 0.5)' hydra.sweeper.n_trials=6"
    start = partial(lab.start, *(("script.py", sys.executable) if door == "python" else (words,)))
    for name in ("hold", "began.txt"):
        (lab.home / name).touch()
    process = start()
    wait_until(lambda: len(script()) == 8 or process.poll() is not None)
    lab.stop(process)
    (lab.home / "hold").unlink()
    assert "6 trials" in lab.finish(start())
    assert len(script()) == 6 * 2 + 2 * 6 + 1 and script()[7] == script()[8]
    assert len(optuna.get_all_study_names(f"sqlite:///{lab.home}/optuna.db")) == 1
    assert [run.info.status for run in lab.children()].count("FINISHED") == 6 + 2


@pytest.mark.integration
def test_a_launcher_gives_the_same_numbers(lab, script):
    grid = f"run -m {MINE} problem.lr=0.1,0.2 run.force=true"
    curves = []
    for launcher in ("batched", "joblib"):
        lab.finish(lab.start(f"{grid} hydra/launcher={launcher}"))
        curves.append([result.curve() for result in lab.results()])
    np.testing.assert_array_equal(*curves)
