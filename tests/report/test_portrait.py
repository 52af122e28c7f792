"""Recording at even steps, keeping the path, and drawing it."""

import numpy as np
import pytest
import torch
from problems.small import GENTLE

from saddlelab import Game, InputError, load_result, portrait, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import OG
from saddlelab.problems import Bilinear, Forsaken
from saddlelab.schedules import Constant


def test_even_steps_include_the_last():
    assert solve("planar", steps=25, record_every=10).steps.tolist() == [0, 10, 20, 25]
    assert set(np.diff(Plan(10**5, path=True).record_steps())) == {50}
    with pytest.raises(InputError, match=r"run\.record_every: .* must be at least 10$"):
        solve("planar", steps=1e6, record_every=1)


def test_a_path_holds_each_outputs_points_in_the_users_basis():
    game, plan = Bilinear(dim=10), Plan(100, 2, record_every=30, path=True)
    result = start_run(game, [Setting(OG(), GENTLE)] * 3, plan).complete(Monitor())[1]
    for output, points in solve(game, "og", GENTLE, steps=60, seeds=2).points.items():
        np.testing.assert_allclose(result.paths[output][:, 2], points, atol=1e-12)
        np.testing.assert_array_equal(result.paths[output][:, -1], result.points[output])


def test_forsaken_ends_on_one_smooth_cycle_from_outside_and_at_the_solution_from_within():
    def path(start):
        return solve(Forsaken(start=start, sigma=0), steps=2000, seeds=1, path=True).paths["last"][
            0
        ]

    inner, outer = path([0.6, 0.6])[-700:], path([1.6, -1.6])[-700:]
    assert np.linalg.norm(inner[:, None] - outer, axis=-1).min(1).max() < 0.03
    assert np.linalg.norm(inner - Forsaken().solution.numpy(), axis=1).min() > 0.5
    turns = np.diff(np.unwrap(np.arctan2(*np.diff(inner, axis=0).T)))
    assert abs(turns).max() < 0.2
    assert abs(turns.sum()) > 2 * np.pi
    assert solve(Forsaken(start=[0.1, 0.35], sigma=0), steps=5000, seeds=1).mean()[-1] < 1e-4


def test_a_portrait_has_the_path_over_the_flow():
    game = Game(torch.ones(()), torch.ones(()), loss=lambda x, y, batch: x * y)
    result = solve(game, "eg", Constant(0.1), steps=60, seeds=1, path=True)
    axes = portrait(game, {"_a $b$": result})
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), result.paths["last"][0])
    assert axes.get_legend().get_texts()[0].get_text() == "_a $b$"
    pairs = np.concatenate(
        [[line[:-1], line[1:]] for line in axes.collections[0].get_segments()], 1
    )
    turning = pairs[0, :, 0] * pairs[1, :, 1] - pairs[0, :, 1] * pairs[1, :, 0]
    assert (turning >= 0).all(), "descent-ascent on xy turns anticlockwise"


def test_a_run_that_blows_up_does_not_shrink_the_view():
    lost = solve("planar", "gda", Constant(eta1=1), steps=100, seeds=2, path=True)
    assert np.isnan(lost.paths["last"][:, -1]).all()
    assert max(portrait("planar", lost).get_xlim()) < 10


def test_a_portrait_says_what_it_lacks():
    with pytest.raises(InputError, match="path=True"):
        portrait("planar", solve("planar", steps=3))
    with pytest.raises(InputError, match="needs 2 coordinates, and bilinear has 100"):
        portrait("bilinear", solve("bilinear", steps=3, path=True))


@pytest.mark.integration
def test_a_grid_draws_its_portraits_and_keeps_its_paths_when_it_is_repeated(lab):
    for _ in range(2):
        text = lab("run -m problem=forsaken optimizer=dseg,og run.steps=600 run.seeds=1")
    assert "had finished before" in text
    assert "portrait.png" in text
    assert load_result(lab.latest() / "1").paths["residual"].shape == (1, 601, 2)
    run = lab.children()[0].info.run_id
    assert {"portrait.png", "paths.npz"} <= {file.path for file in lab.client().list_artifacts(run)}
    assert len(lab.client().get_metric_history(run, "dist2")) <= 251


def test_the_field_is_drawn_only_where_the_loss_is_defined():
    def loss(a, b, _):
        return a + a * b - b * b / 2 - torch.distributions.Normal(0.0, a).entropy()

    game = Game(torch.tensor(0.05), torch.tensor(3.0), loss=loss)
    result = solve(game, "gda", Constant(eta1=0.02), steps=100, seeds=1, path=True)
    axes = portrait(game, result)
    assert axes.get_xlim()[0] < 0 < np.concatenate(axes.collections[0].get_segments())[:, 0].min()
