import random
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

from saddlelab import InputError, Result
from saddlelab.core.registry import named_classes
from saddlelab.core.scales import Scale
from saddlelab.report.figure import save_comparison
from saddlelab.report.names import traits_of
from saddlelab.report.result import draw_series
from saddlelab.report.series import Series
from saddlelab.report.style import RC_PARAMS, distance, line_styles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
NAN = np.nan
METHODS = named_classes("saddlelab.optimizers")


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


def styles_of(methods):
    return line_styles([traits_of("optimizer", method) for method in methods])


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
    styles = styles_of(["eg", *["dseg"] * 10])
    assert styles[1]["color"] == METHODS["dseg"].colour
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


def test_the_legend_has_proper_names_and_says_which_iterate():
    averaged = {"average": series().result.curves["last"]}
    og = series(label="og eta1=0.1", method="og", curves=averaged, main_output="average")
    axes = drawn(series(label="dseg"), og)
    assert legend(axes) == ["DSEG (last iterate)", "OG eta1=0.1 (averaged iterate)"]
    axes = drawn(series(label="dseg on bilinear"), series(label="og", method="dseg"))
    assert (legend(axes), axes.get_legend().get_title().get_text()) == (
        ["DSEG", "og"],
        "last iterate",
    )


def test_every_method_has_a_title_and_a_line_of_its_own():
    assert all(kind.title and kind.colour for kind in METHODS.values())
    assert len({str(style) for style in styles_of(METHODS)}) == len(METHODS)


def test_panels_stand_side_by_side_with_one_legend():
    members = [
        series(label=f"{method} on {problem}", method=method, problem=problem)
        for problem in ("bilinear", "planar", "matrix_game")
        for method in ("dseg", "Mine")
    ]
    members[3].result.status, members[3].result.diverged_seeds = "diverged", [0, 1]
    panels = draw_series(members, Figure)
    figure = panels[0].figure
    figure.draw_without_rendering()
    (shared,) = figure.legends
    assert [text.get_text() for text in shared.get_texts()] == ["DSEG", "Mine (diverged on planar)"]
    assert len({round(axes.get_position().y0, 3) for axes in panels}) == 1
    assert len({axes.lines[1].get_color() for axes in panels}) == 1
    assert shared.get_window_extent().y1 < panels[1].xaxis.label.get_window_extent().y0


def test_a_users_colour_is_apart_from_its_neighbours():
    rng = random.Random(0)
    for _ in range(200):
        methods = [*rng.sample(sorted(METHODS), rng.randint(1, 5)), "mine", "other"]
        *known, mine, other = (style["color"] for style in styles_of(methods))
        assert min(distance(mine, colour) for colour in known) > 0.06, methods
        assert min(distance(other, colour) for colour in [*known, mine]) > 0.04, methods


def test_a_users_method_keeps_its_colour_and_differs_from_a_namesake():
    names = [f"rule{number}" for number in range(20)]
    together = styles_of(["eg", *names, "og"])[1:-1]
    assert [own["color"] for own in together] == [styles_of([n])[0]["color"] for n in names]
    assert len({str(style) for style in styles_of(names[:8])}) == 8


@pytest.mark.parametrize(
    "label", ["Mine", "a method of my own, with a very long name and settings=0.1"]
)
@rc_context(RC_PARAMS)  # as `plot` and `save` do
def test_at_a_columns_width_the_legend_is_clear_of_the_curves(label):
    members = [series(label=m, method=m) for m in ("dseg", "eg", "optimistic_adam", label)]
    (axes,) = draw_series(members, Figure, size=(3.3, 2.5))
    axes.figure.draw_without_rendering()
    box, whole = axes.get_legend().get_window_extent(), axes.figure.bbox
    assert 0 <= box.y0 < box.y1 <= axes.xaxis.label.get_window_extent().y0
    assert 0 <= box.x0 < box.x1 <= whole.x1 and axes.bbox.height > whole.height / 4
    (axes,) = draw_series(members, Figure, size=(3.3, 2.5), legend="lower left")
    axes.figure.draw_without_rendering()
    assert axes.bbox.overlaps(axes.get_legend().get_window_extent())
    assert draw_series(members, Figure, legend=False)[0].get_legend() is None


def test_a_median_and_its_quantiles_count_a_lost_seed_as_the_worst():
    values = np.outer([1, 2, 3, 4, 100], [9, 4, 2, 1.0])
    values[0, -1] = NAN
    one = series(seeds=[*range(5)], curves={"last": {"dist2": values}})
    axes = drawn(one, centre="median", quantiles=(0, 0.75))
    assert axes.lines[0].get_ydata()[1:].tolist() == [12, 6, 4]
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 100, 1]) == {2, 100}
    assert axes.get_ylabel() == "median squared distance"


def test_a_time_axis_has_each_records_seconds(caplog):
    axes = drawn(series(step_seconds=np.array([0, 0, 0.002, 0.5])), x="seconds")
    assert axes.lines[0].get_xydata()[2:].tolist() == [[0.002, 2], [0.5, 1]]
    assert axes.get_xlim()[0] < 0.002 < 0.5 < axes.get_xlim()[1] < 1 and not caplog.text
    drawn(series(engine_seconds=2.0, batch_size=3), x="seconds")
    assert "batch_size=1" in caplog.text


def test_a_users_method_is_named_however_badly_it_does():
    crowd = [series(label=method, method=method) for method in METHODS]
    assert "Mine" in legend(drawn(*crowd, series([9, 9, 9, 9], "Mine", "Mine")))


def test_options_reach_the_figure():
    (axes,) = draw_series(
        [series(label="dseg")],
        Figure,
        labels={"dseg": r"ours, $\gamma_t$"},
        colors={"dseg": "red"},
        size=(3.25, 2.5),
        title="",
        xlabel="t",
        xscale="linear",
        ylim=(0.1, 10),
    )
    assert (legend(axes), axes.lines[0].get_color()) == ([r"ours, $\gamma_t$"], "red")
    assert tuple(axes.figure.get_size_inches()) == (3.25, 2.5)
    assert (axes.get_title(), axes.get_xlabel(), axes.get_xscale()) == ("", "t", "linear")
    assert axes.get_ylim() == (0.1, 10)
    for options, words in (
        ({"labels": {"dsge": "x"}}, "Did you mean dseg"),
        ({"title": r"$\nonsense{$"}, "is not maths"),
        ({"colors": {"dseg": "reed"}}, "not a colour"),
        ({"sise": (1, 1)}, "Did you mean size"),
    ):
        with pytest.raises(InputError, match=words):
            drawn(series(label="dseg"), **options)
