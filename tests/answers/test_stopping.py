"""Seeds stop one by one, in batches, across a checkpoint and under tracking."""

import io

import numpy as np
import pytest
import torch

import saddlelab
from saddlelab import Game, InputError, compare, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.lab.start import specify, start_run
from saddlelab.optimizers import DSEG, Auto
from saddlelab.problems import Bilinear, FairClassifier, MatrixGame
from saddlelab.schedules import Auto as AutoSchedule
from saddlelab.schedules import Constant

STEPS = Constant(0.2, 0.2)


def network():
    """No noise, a start for each seed, and a metric that says nothing of the field."""

    def loss(layer, y, _):
        return (layer.weight - 1).square().sum() + (layer.bias @ y) - (y @ y) / 2

    metrics = {"size": lambda layer, y: y @ y}
    return Game(lambda: torch.nn.Linear(3, 2), torch.zeros(2), loss=loss, metrics=metrics)


def test_each_seed_stops_on_its_own_path_and_stays_there():
    problem, same = MatrixGame("random"), {"steps": 500, "seeds": 4, "record_every": 10}
    plain, stopped = (solve(problem, path=True, **same, tol=tol) for tol in (None, 0.4))
    stops = [own["step"] // 10 for own in stopped.notes["answers"]]
    assert plain.converged is None and stopped.converged and len(set(stops)) > 1
    assert stops == [(curve <= 0.4).argmax() for curve in plain.curve()]
    assert stopped.steps[-1] == 10 * max(stops)
    for seed, stop in enumerate(stops):
        held = np.arange(len(stopped.steps)).clip(max=stop)
        np.testing.assert_array_equal(stopped.curve()[seed], plain.curve()[seed, held])
        np.testing.assert_array_equal(stopped.points["last"][seed], plain.paths["last"][seed, stop])


def test_a_residual_can_be_checked_from_the_solution_in_its_players_shapes():
    result = solve(network(), "dseg", STEPS, tol=1e-4, seeds=2)
    layer, y = result.solution(seed=1)
    assert layer["weight"].shape == (2, 3) and result.converged
    field = np.concatenate([2 * (layer["weight"].ravel() - 1), y, y - layer["bias"]])
    assert np.linalg.norm(field) == pytest.approx(result.notes["answers"][1]["reached"], abs=1e-6)
    assert 1e-6 < np.linalg.norm(field) < 1.01e-4


def test_a_line_says_what_is_in_the_way():
    methods = {
        "slow": ("dseg", STEPS),
        "circles": ("alt_gda", STEPS),
        "wild": ("gda", Constant(9, 9)),
    }
    results = compare(Bilinear(dim=2, sigma=0), methods, tol=1e-9, steps=100, seeds=1)
    for name, cause in zip(methods, ("still falling", "hardly falls", "diverged"), strict=True):
        assert results[name].converged is False
        assert any(line.startswith(name) and cause in line for line in str(results).splitlines())


def test_a_task_stops_by_its_residual_on_all_the_training_rows():
    result = solve(task := FairClassifier(), tol=0.05, seeds=1)
    x = torch.from_numpy(result.points["last"][0])
    assert result.converged and result.steps[-1] < 2000
    assert (x - task.domain.project(x - task.field(x))).norm() <= 0.05


class StopAt(Monitor):
    def __init__(self, step):
        self.step, self.file = step, io.BytesIO()

    def proceed(self, run):
        if stop := run.process.step >= self.step:
            torch.save(run.snapshot(), self.file)
        return not stop


@pytest.mark.parametrize(
    ("problem", "method", "tol", "step"),
    [
        (Bilinear(dim=2), Auto(), 0.02, 300),
        (Bilinear(dim=2), DSEG(), 0.02, 11_000),
        (MatrixGame("random"), DSEG(), 0.3, 200),
        (MatrixGame(np.random.default_rng(0).random((300, 300)), sigma=0), Auto(), 1e-9, 20),
    ],
)
def test_a_checkpoint_goes_on_to_the_same_answers(problem, method, tol, step):
    spec = specify(problem, method, AutoSchedule(), Plan(steps=12_000, seeds=3, tol=tol))
    runs = [start_run(problem, [spec.setting], spec.plan) for _ in range(3)]
    (whole,), (cut,) = runs[0].complete(Monitor()), runs[1].complete(monitor := StopAt(step))
    assert cut.status == "interrupted" and cut.converged is False
    runs[2].restore(torch.load(io.BytesIO(monitor.file.getvalue()), weights_only=True))
    (resumed,) = runs[2].complete(Monitor())
    assert resumed.notes["answers"] == whole.notes["answers"]
    np.testing.assert_equal(
        *([own.curves, own.points, own.estimates, own.calls] for own in (resumed, whole))
    )


def test_a_tracked_grid_stops_each_job_where_it_would_alone(lab):
    keys = "problem=bilinear problem.dim=2 problem.sigma=0 run.tol=1e-6 run.steps=400 run.seeds=2"
    keys += " schedule=constant schedule.gamma1=0.4"
    assert "Not converged" in lab(f"run -m {keys} schedule.eta1=0.4,0.001,0.2")
    for result, eta in zip(lab.results(), (0.4, 0.001, 0.2), strict=True):
        alone = solve(Bilinear(dim=2, sigma=0), "dseg", Constant(0.4, eta), tol=1e-6, steps=400)
        assert (result.converged, result.steps[-1]) == (alone.converged, alone.steps[-1])
        np.testing.assert_allclose(result.solution(), alone.solution(), atol=1e-12)
    assert sorted(run.data.metrics["converged"] for run in lab.children()) == [0, 1, 1]
    assert "Tune without it" in lab.refusal("sweep tune run.tol=0.1")


def test_a_run_goes_on_from_a_result_or_its_folder(bare_lab):
    game, same = network(), {"seeds": 2, "steps": 5}
    first, whole = solve(game, "gda", STEPS, **same), solve(game, "gda", STEPS, seeds=2, steps=10)
    for later in (
        solve(game, "gda", STEPS, start=first, **same),
        compare(game, "gda", STEPS, start=first, **same)["gda"],
        solve(game, "gda", STEPS, start=first.save("first"), **same),
    ):
        np.testing.assert_array_equal(later.points["last"], whole.points["last"])
    with pytest.raises(InputError, match="has 10 coordinates; the problem has 2"):
        solve("planar", start=first)
    command = "run problem=planar run.steps=5 run.start=kept tracking.enabled=false"
    for seed in (0, 5):  # the second must not be taken for a job that has finished before
        kept = solve("planar", steps=9, seed=seed)
        kept.save("kept")
        bare_lab(command)
        later = saddlelab.load(bare_lab.latest("outputs"))
        np.testing.assert_allclose(np.sort(later.curve()[:, 0]), np.sort(kept.curve()[:, -1]))
