from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from saddlelab import InputError, Result
from saddlelab.report.figure import save_comparison
from saddlelab.report.result import draw_series
from saddlelab.report.series import Series
from saddlelab.report.style import METHOD_COLOURS, line_styles
from saddlelab.scales import Scale

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
NAN = np.nan


def series(values=(9, 4, 2, 1), label="a", method="dseg", problem="bilinear", **changes):
    steps = np.array([0, 1, 10, 100])[: len(values)]
    result = Result(
        status="finished",
        seeds=[0, 1],
        steps=steps,
        calls=2 * steps,
        curves={"last": {"dist2": np.outer([0.5, 1.5], values), "gap": np.outer([1, 1], steps)}},
        points={},
        main_output="last",
        main_metric="dist2",
        diverged_seeds=[],
        jacobian_products=0,
        engine_seconds=0.0,
        config={"problem": {"name": problem}, "optimizer": {"name": method}},
    )
    return Series(label, replace(result, **changes))


def diverged(values, seeds=(0, 1)):
    return series(values, status="diverged", diverged_seeds=list(seeds))


def drawn(*members, **options):
    axes = Figure().subplots()
    draw_series(members, [axes], **options)
    return axes


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_mean_and_band_on_log_axes():
    axes = drawn(series())
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert axes.lines[0].get_xydata()[1:].tolist() == [[1, 4], [10, 2], [100, 1]]
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 10, 1]) == {1, 3}


def test_oracle_calls_and_another_metric():
    axes = drawn(series(), x="calls", metric="gap")
    assert axes.lines[0].get_xydata()[-1].tolist() == [200, 100]
    with pytest.raises(InputError, match="Did you mean gap"):
        drawn(series(), metric="gapp")


def test_a_blow_up_ends_in_a_cross_and_does_not_flatten_the_rest():
    axes = drawn(series(), diverged([9, 10, 1e90, NAN]), diverged([9, NAN], seeds=[1]))
    assert legend(axes) == ["a", "a (diverged)", "a (diverged: 1 of 2 seeds)"]
    bottom, top = axes.get_ylim()
    assert top < 1e6
    for line in axes.lines[1:]:
        assert line.get_marker() == "x"
        assert bottom <= line.get_ydata()[-1] <= top


def test_a_crowd_names_the_best_and_every_method():
    crowd = [series([9, 4, 2, 1 / k], label=str(k)) for k in range(1, 63)]
    axes = drawn(diverged([9, 1e-9, NAN]), series([9, 9, 9, 9], "eg", "eg"), *crowd)
    assert legend(axes) == ["62", "61", "60", "59", "58", "EG", "57 more", "1 more, diverged"]
    assert len(axes.lines) == 64


@pytest.mark.parametrize(
    ("values", "scale", "text"),
    [
        ([0, 0, 0, 0], "linear", "a"),
        ([1, 1, -1, -2], "linear", "a"),
        ([1, 1, 0.1, 0], "log", "a (reaches 0)"),
        ([1, 1e-320, 1e149, 1e308], "log", "a"),
        ([NAN] * 4, "log", "a (nothing to draw)"),
        ([1], "log", "a (nothing to draw)"),
    ],
)
def test_awkward_values(values, scale, text):
    axes = drawn(series(values))
    axes.figure.draw_without_rendering()
    assert (axes.get_yscale(), legend(axes)) == (scale, [text])


def test_one_panel_per_problem_and_metric():
    members = [series(), series(problem="planar"), series(), series(main_metric="gap")]
    figure = draw_series(members, Figure)[0].figure
    panels = [(axes.get_title(), len(axes.lines)) for axes in figure.axes]
    assert panels == [("bilinear", 2), ("planar", 1), ("bilinear", 1)]


def test_files_are_written_whatever_the_labels(tmp_path):
    words = r"_cost $\nonsense{$"
    member = series(label=words, problem=words)
    assert legend(drawn(member)) == [words]
    png, pdf = save_comparison([member], tmp_path / "new" / "gamma=0.5")
    assert (png.name, pdf.name) == ("gamma=0.5.png", "gamma=0.5.pdf")
    assert png.read_bytes().startswith(b"\x89PNG")
    assert b"/CIDFontType2" in pdf.read_bytes()
    assert b"/Type3" not in pdf.read_bytes()


def test_a_method_keeps_its_colour_and_its_series_differ():
    styles = line_styles(["eg", *["dseg"] * 10])
    assert styles[1]["color"] == METHOD_COLOURS["dseg"]
    assert len({str(style) for style in styles}) == 11


def test_a_metric_that_rises_gets_a_linear_axis_no_slope_and_its_highest_named():
    said = {"dist2": Scale(higher_is_better=True, log=False)}
    runs = [series((1, 2, 3, top), f"to {top}", scales=said) for top in range(1, 13)]
    axes = drawn(*runs)
    assert (axes.get_yscale(), legend(axes)[0]) == ("linear", "to 12")
    assert "higher is better" in axes.get_ylabel()
    assert np.isnan([runs[0].result.slope(), *runs[0].result.slope_interval()]).all()


def test_even_steps_get_a_linear_axis():
    assert drawn(series(config={"run": {"record_every": 10}})).get_xscale() == "linear"


def test_a_blow_up_does_not_flatten_a_linear_axis():
    axes = drawn(series((1, 0, -1, -2)), diverged((1, -5e3, -1e9, NAN)))
    assert -4 < axes.get_ylim()[0] < -3
    assert axes.lines[1].get_xydata().tolist() == [[1, axes.get_ylim()[0]]]
