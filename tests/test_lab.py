"""`compare`, `tune`, `leaderboard` and `load`, against the command line."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from matplotlib import pyplot
from problems.small import assert_same

import saddlelab
from saddlelab import Game, InputError, Optimizer, State, compare, leaderboard, load, solve, tune
from saddlelab.optimizers import DSEG, Anchored
from saddlelab.problems import Bilinear
from saddlelab.schedules import Power

ROOT = Path(__file__).parents[1]
RUN = {"steps": 60, "seeds": 2}
KEYS = "run.steps=60 run.seeds=2 tracking.enabled=false"


@dataclass(frozen=True)
class Heavy(Optimizer):
    momentum: float = 0  # a whole default must not make its range whole
    search = {"optimizer.momentum": "interval(0, 1)"}

    def init(self, x, oracle):
        return State(x, before=x)

    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        push = self.momentum * (state.x - state.before)
        return State(state.x - sizes.eta * oracle(leading) + push, before=state.x)


def game(weight=1.0):
    players = torch.ones(1), torch.ones(1)
    return Game(*players, loss=lambda x, y, batch: weight * x @ y, sigma=0.1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_compare_gives_the_commands_numbers_in_batches_and_writes_nothing(bare_lab):
    results = compare("quartic", ["og", Anchored(gamma=0.1), Anchored(gamma=0.2)], **RUN)
    assert not list(bare_lab.home.iterdir())
    assert list(results) == ["og", "anchored gamma=0.1", "anchored gamma=0.2"]
    assert len({result.engine_seconds for result in results.values()}) == 2
    bare_lab(f"run -m problem=quartic optimizer=og,anchored optimizer.gamma=0.1,0.2 {KEYS}")
    typed = load(bare_lab.latest())
    assert list(typed) == list(results)
    for name, result in results.items():
        assert_same(result, typed[name], rtol=0)
    assert results.to_frame()["final mean"].tolist() == [r.mean()[-1] for r in results.values()]


@pytest.mark.integration
def test_tune_gives_the_commands_numbers_also_for_a_users_method(bare_lab):
    shutil.copy(ROOT / "examples/method.py", bare_lab.home)
    own = {}
    exec((bare_lab.home / "method.py").read_text(), own)
    search = tune("planar", own["HeavyDSEG"](), trials=18, **RUN)
    bare_lab(
        f"sweep tune problem=planar optimizer=custom optimizer.factory=method.py:HeavyDSEG {KEYS} "
        "hydra.sweeper.n_trials=18"
    )
    typed = load(bare_lab.latest())
    assert (search.best_params, search.trials) == (typed.best_params, typed.trials)
    assert "optimizer.momentum" in search.best_params
    assert_same(search.winner, typed.winner, rtol=0)
    assert_same(solve("planar", *search.best, steps=60, seed=2, seeds=6), search.winner)


@pytest.mark.integration
def test_leaderboard_gives_the_commands_rows(bare_lab):
    board = leaderboard(["planar", "matrix_game"], ["dseg", "omwu"], trials=3, calls=60)
    bare_lab(
        "leaderboard problem=planar,matrix_game optimizer=dseg,omwu run.calls=60 "
        "hydra.sweeper.n_trials=3 tracking.enabled=false"
    )
    assert board.rows == json.loads(Path("leaderboard/leaderboard.json").read_text())["rows"]
    assert len(board.to_frame()) == 4
    assert {label.get_text() for label in board.plot().get_yticklabels()} == {"DSEG", "OMWU"}


@pytest.mark.integration
def test_the_three_import_no_hydra_and_untracked_no_mlflow(lab):
    script = """
import sys, saddlelab
def loaded(*names): return [m for m in sys.modules if m.startswith(names)]
for track in (False, True):
    saddlelab.compare("planar", ["dseg", "og"], steps=20, track=track)
    saddlelab.tune("planar", "og", trials=2, steps=20, sampler="qmc", track=track)
    saddlelab.leaderboard(["planar"], ["dseg", "og"], trials=2, calls=20, track=track)
    assert track or not loaded("mlflow")
assert not loaded("hydra", "omegaconf")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.integration
def test_tracked_objects_are_reported_and_load_back(lab):
    one = solve(game(), Heavy(0.1), track=True, **RUN)
    assert_same(one, solve(game(), Heavy(0.1), **RUN))
    assert_same(load(one.run_id), one, rtol=0)
    several = compare(game(), {"mine": Heavy(0.2), "theirs": "dseg"}, track=True, **RUN)
    search = tune(game(), Heavy(), trials=3, track=True, **RUN)
    board = leaderboard({"xy": game()}, [Heavy(), "og"], trials=2, calls=40, seeds=2, track=True)
    assert {run.info.status for run in lab.runs()} == {"FINISHED"}
    for made in (several, search, board):
        for again in (load(made.run_id), load(made.save(lab.home / "saved"))):
            assert (type(again), repr(again)) == (type(made), repr(made))
            assert again.to_frame().equals(made.to_frame())
            for name, result in made.results.items():
                assert_same(again.results[name], result, rtol=0)
    assert "Reported 7 runs" in lab("report")
    assert len(load()) == 7


@pytest.mark.integration
def test_an_object_that_has_changed_is_computed_again_and_a_name_is_not(lab):
    weight = torch.ones(())
    changing = game(weight)
    first = compare(changing, ["dseg"], Power(), track=True, **RUN)["dseg"]
    weight *= 0.5
    second = compare(changing, ["dseg"], Power(), track=True, **RUN)["dseg"]
    assert second.mean()[0] == first.mean()[0] / 4
    named = compare("planar", ["og"], track=True, **RUN)["og"]
    assert "1 of 1 jobs had finished" in lab(f"run -m problem=planar optimizer=og {KEYS}")
    assert compare("planar", ["og"], track=True, **RUN)["og"].run_id == named.run_id


def test_a_file_that_has_changed_is_read_again(tmp_path):
    space = {"problem.start": str(tmp_path / "start.csv"), "schedule.eta1": [0.1]}
    for first in (1, 3):
        (tmp_path / "start.csv").write_text(f"{first}\n0\n")
        search = tune("planar", space=space, **RUN)
        assert [result.mean()[0] for result in search.results.values()] == [first**2] * 2


@pytest.mark.parametrize(("given", "used"), [(None, 4.0), (3.0, 3.0)])
def test_a_setting_that_follows_from_a_tuned_one_follows_it(given, used):
    class Rule(Optimizer):
        def __init__(self, a: float = 0.5, b: float | None = None):
            self.a, self.b = a, a * a if b is None else b

        def step(self, state, oracle, sizes):
            return State(0 * state.x + self.b)

    search = tune(
        "planar", Rule(b=given), space={"optimizer.a": 2.0, "schedule.eta1": [0.1]}, **RUN
    )
    assert {result.points["last"].max() for result in search.results.values()} == {used}


def test_methods_that_only_look_alike_are_not_confused():
    def scaled(factor):
        class Same(Optimizer):
            def step(self, state, oracle, sizes):
                return State(state.x - factor * sizes.eta * oracle(state.x))

        return Same()

    class Held(Optimizer):
        def __init__(self, factor):
            self.factor = torch.tensor(factor, dtype=torch.float64)

        def step(self, state, oracle, sizes):
            return State(state.x - self.factor * sizes.eta * oracle(state.x))

    methods = [scaled(0.5), scaled(0.25), Held(0.500001), Held(0.500002)]
    results = compare("planar", methods, **RUN)
    assert list(results) == ["Same", "Same (2)", "Held", "Held (2)"]
    for method, result in zip(methods, results.values(), strict=True):
        assert_same(result, solve("planar", method, **RUN))


class WithAnAttribute(DSEG):
    shrink = 0.5

    def step(self, state, oracle, sizes):
        return super().step(state, oracle, sizes._replace(eta=self.shrink * sizes.eta))


class WithAConstructor(Optimizer):
    def __init__(self, shrink=0.5):
        self.shrink, self.shrunk = shrink, lambda eta: shrink * eta

    def step(self, state, oracle, sizes):
        return DSEG().step(state, oracle, sizes._replace(eta=self.shrunk(sizes.eta)))


@pytest.mark.parametrize("kind", [WithAnAttribute, WithAConstructor])
def test_a_class_that_is_no_dataclass_is_tuned(kind):
    space = {"optimizer.shrink": [0.25, 0.5, 1.0], "schedule.eta1": 0.2}
    found = tune("planar", kind(), Power(), space=space, **RUN).to_frame()
    assert found["optimizer.shrink"][0] == 0.5
    expected = tune("planar", "dseg", Power(), space={"schedule.eta1": [0.05, 0.1, 0.2]}, **RUN)
    np.testing.assert_allclose(sorted(found["value"]), sorted(expected.to_frame()["value"]))


@dataclass(frozen=True, slots=True)
class WithSlots(Optimizer):
    shrink: float = 0.5

    def step(self, state, oracle, sizes):
        return DSEG().step(state, oracle, sizes._replace(eta=self.shrink * sizes.eta))


@dataclass(frozen=True)
class WithACache(Optimizer):
    shrink: float = 0.5
    factor = cached_property(lambda self: self.shrink)

    def step(self, state, oracle, sizes):
        return DSEG().step(state, oracle, sizes._replace(eta=self.factor * sizes.eta))


@pytest.mark.parametrize("kind", [WithSlots, WithACache])
def test_settings_in_slots_or_behind_a_cache_are_not_shared(kind):
    first = kind()
    assert getattr(first, "factor", 0.5) == 0.5
    results = compare("planar", [first, kind(1.0)], Power(), **RUN)
    assert_same(results[f"{kind.__name__} shrink=1"], solve("planar", "dseg", Power(), **RUN))
    search = tune("planar", first, Power(), space={"optimizer.shrink": [0.5, 1.0]}, **RUN)
    assert search.to_frame()["value"].nunique() == 2


def test_a_method_that_its_constructor_would_change_is_refused():
    class InPercent(WithAConstructor):
        def __init__(self, shrink=0.5, share=50.0):
            super().__init__(shrink)
            self.share = share / 100

    with pytest.raises(InputError, match="would not give back its share"):
        tune("planar", InPercent(), space={"optimizer.shrink": [0.5, 1.0]}, **RUN)


def test_a_users_schedule_is_tuned_and_a_lone_pair_is_one_method(tmp_path):
    class Mine(Power):
        pass

    search = tune("planar", "og", Mine(0.3), trials=3, **RUN)
    assert search.trials == tune("planar", "og", Power(0.3), trials=3, **RUN).trials
    assert list(compare("planar", search.best, **RUN)) == ["og"]
    held = solve("planar", WithAConstructor(), **RUN)
    assert_same(load(held.save(tmp_path)), held)


def test_a_space_may_be_a_function_and_a_whole_default_stays_real():
    search = tune(
        game(),
        Heavy(),
        space=lambda t: t.suggest_float("schedule.eta1", 0.01, 0.02),
        trials=6,
        **RUN,
    )
    frame = search.to_frame()
    assert frame["schedule.eta1"].between(0.01, 0.02).all()
    assert frame["optimizer.momentum"].nunique() == 6


def test_a_display_keeps_names_as_text_and_a_figure_is_saved_at_its_size(tmp_path):
    results = compare("planar", {"<b>x</b>": "dseg", "../up": "og"}, **RUN)
    assert "&lt;b&gt;x" in results._repr_html_()
    assert "<table" in results["../up"]._repr_html_()
    results.save(tmp_path / "one" / "figure.png", size=(3, 2), yscale="linear")
    assert pyplot.imread(tmp_path / "one" / "figure.png").shape[:2] == (400, 600)
    assert list(load(results.save(tmp_path / "all"))) == list(results)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all", "one"]
    assert len(results["../up"].to_frame()) == 2 * 61 * 2 * 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: compare("planar", []), "optimizers: there are none"),
        (lambda: compare("planar", ["dsge"]), "Did you mean dseg"),
        (lambda: compare("planar", [Heavy]), r"give Heavy\(\)"),
        (lambda: compare("planar", ["dseg"], step=5), "Did you mean steps"),
        (lambda: compare("planar", ["dseg", "svre"]), "svre\n.*needs a finite sum"),
        (lambda: compare("planar", ["dseg"], track="yes"), "track: must be True or False"),
        (lambda: tune("planar", "dseg_adaptive"), "nothing to tune.*space="),
        (lambda: tune("planar", trials=0), "^trials: must be at least 1"),
        (lambda: tune("planar", sampler="tpo"), "Did you mean tpe"),
        (lambda: tune("planar", sampler="grid"), "a grid needs choices"),
        (lambda: tune("planar", direction="down"), "^direction: unknown"),
        (lambda: tune("planar", space={"eta1": [1, 2]}), "such as schedule.eta1"),
        (lambda: tune("planar", space={"schedule.eta1": (0, 1)}), r"interval\(0, 1\)"),
        (lambda: tune("planar", space={"schedule.eta1": "intervl(0, 1)"}), "is not a range"),
        (lambda: tune("planar", Heavy(), space={"optimizer.moment": [0, 1]}), "mean momentum"),
        (lambda: tune(Bilinear(dim=2), space={"problem.sigma": [0, 1]}), "has no keys"),
        (lambda: leaderboard("planar", "dseg", steps=10), "counts oracle calls"),
        (lambda: load("nowhere"), "There are no runs"),
    ],
)
def test_a_mistake_is_named_before_any_work(bare_lab, call, words):
    with pytest.raises(InputError, match=words):
        call()
    assert not list(bare_lab.home.iterdir())


@pytest.mark.integration
def test_the_tutorial_ends_with_a_table_and_a_figure_in_under_25_lines(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert sum(bool(line.strip()) for cell in cells for line in cell.source.splitlines()) < 25
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    *_, table, figure = (
        {k: v for o in c.outputs for k, v in o.get("data", {}).items()} for c in cells
    )
    assert table["text/html"].count("<tr>") == 1 + 4
    assert "image/png" in figure
    streams = [output for cell in cells for output in cell.outputs if "text" in output]
    assert "tuning: " in "".join(output.text for output in streams), "a progress bar"
    assert {output.name for output in streams} == {"stdout"}


def test_the_citation_names_the_paper_and_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == saddlelab.__version__
    assert citation["references"][0]["title"].startswith("Explore Aggressively")
