"""Costs to a target, profiles and sensitivities, and that all of it compiles in two columns."""

import re
import subprocess
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import saddlelab
from saddlelab import InputError, Optimizer, State, compare
from saddlelab.problems import Affine
from saddlelab.schedules import Power

GAME = Affine(np.eye(2), start=[1, 0], sigma=0, split=1)  # gda's error is (1 − eta)^(2t)
RUN = {"steps": 20, "seeds": 2}


def gda(eta, ratio=1.0):
    return "gda", Power(1, eta, 0, 0, ratio=ratio)


@pytest.fixture(scope="module")
def runs():
    methods = {"fast": gda(0.5), "slow": gda(0.25), "never": gda(0.01), "lost": gda(9.0)}
    return compare(GAME, methods | {"shgd": ("shgd", Power(1, 0.5, 0, 0))}, batch_size=1, **RUN)


def test_reach_counts_the_calls_and_products_to_the_first_good_record(runs):
    frame = runs.reach(1e-3)
    np.testing.assert_array_equal(frame.calls, [5, 13, np.nan, np.nan, 20])
    assert frame.seconds["slow"] == runs["slow"].seconds[13] > 0
    assert list(frame.seeds_reached) == [2, 2, 0, 0, 2]
    assert runs.reach().target["fast"] == pytest.approx(0.01)
    with pytest.raises(InputError, match="target"):
        runs.reach({"afine": 1})


def test_a_profile_gives_the_share_within_each_factor(runs):
    axes = runs.plot_profile(1e-3, ax=Figure().subplots())
    solved = {line.get_label(): line.get_xydata() for line in axes.lines}
    first = {name: xy[xy[:, 1] == 1, 0][:1].tolist() for name, xy in solved.items()}
    assert first == {"fast": [1], "slow": [13 / 5], "never": [], "lost": [], "SHGD": [4]}


def test_a_setting_that_ends_early_is_not_charged_for_the_others():
    both = compare(GAME, {"lost": gda(3.0), "sound": gda(0.1)}, steps=300, seeds=1)
    assert both["lost"].engine_seconds < both["sound"].engine_seconds
    assert [result.batch_size for result in both.values()] == [2, 2]


def test_a_methods_time_is_its_own_and_is_kept(tmp_path):
    @dataclass(frozen=True)
    class Waiting(Optimizer):
        seconds: float = 0.0

        def step(self, state, oracle, sizes):
            time.sleep(self.seconds)
            return State(state.x - sizes.eta * oracle(state.x))

    slow = compare(GAME, {"a": Waiting(), "b": Waiting(0.005)}, steps=12, seeds=1)["b"]
    assert slow.engine_seconds >= slow.seconds[-1] >= 10 * 0.005 and slow.batch_size == 1
    np.testing.assert_array_equal(saddlelab.load(slow.save(tmp_path)).seconds, slow.seconds)


@pytest.fixture(scope="module")
def grid():
    return compare(GAME, [gda(*pair) for pair in product((0.01, 0.1, 9.0), (1.0, 2.0))], **RUN)


def test_settings_are_columns(grid):
    frame = grid.to_frame()
    assert list(frame["schedule.eta1"]) == [0.01, 0.01, 0.1, 0.1, 9, 9]
    assert "schedule.offset" in frame and "run.steps" not in frame


def test_the_error_against_one_setting_and_over_two(grid):
    axes = grid.plot_sensitivity("schedule.eta1", ax=Figure().subplots())
    line, crosses = axes.lines
    np.testing.assert_allclose(line.get_xydata(), [[0.01, 0.99**40], [0.1, 0.9**40]])
    assert (list(crosses.get_xdata()), axes.get_xscale()) == ([9], "log")
    axes = grid.plot_sensitivity("schedule.eta1", "schedule.ratio", ax=Figure().subplots())
    cells = axes.collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(cells, [[0.99**40, 0.9**40, np.nan]] * 2)
    with pytest.raises(InputError, match=r"Did you mean schedule\.eta1"):
        grid.plot_sensitivity("schedule.eta")


def test_a_searchs_trials_are_gathered_in_bins():
    search = saddlelab.tune(GAME, "gda", trials=40, **RUN)
    best, *_ = search.plot_sensitivity("schedule.eta1", ax=Figure().subplots()).lines
    assert len(best.get_xdata()) <= 12 and min(best.get_ydata()) == search.to_frame().value.min()


PAPER = r"""
\documentclass[twocolumn,10pt]{article}
\usepackage[margin=0.75in]{geometry}
\usepackage{booktabs,graphicx}
\newcommand{\tab}[2]{\begin{#1}[tp]\centering\input{#2}\caption{A table.}\end{#1}}
\newcommand{\fig}[3]{\begin{#1}[tp]\centering\includegraphics[#2]{#3}\caption{A figure.}\end{#1}}
\begin{document}
\section{Results}
\tab{table}{quick/summary} \tab{table}{quick/summary_last} \tab{table*}{quick/leaderboard}
\fig{figure}{}{quick/profile} \fig{figure}{}{curves} \fig{figure}{}{line} \fig{figure}{}{map}
\fig{figure*}{width=\linewidth}{quick/ranks} \fig{figure*}{width=\linewidth}{quick/comparison_best}
\clearpage
\tab{table*}{full/summary} \tab{table*}{full/summary_best} \tab{table*}{full/leaderboard}
\tab{table*}{own/table} \tab{table}{odd/summary} \tab{table*}{odd/leaderboard}
\end{document}
"""


@pytest.mark.integration
def test_the_tables_and_figures_compile_in_two_columns(bare_lab):
    for suite in ("quick", "full"):
        saddlelab.leaderboard(suite=suite).save(suite)
    odd = {r"50%_of $x^2 & \input{no}": "dseg", "[γ]": "adam"}
    saddlelab.leaderboard({"a#b_c ~": "planar"}, odd, trials=2, calls=40, seeds=1).save("odd")
    own = compare("bilinear", ["dseg", "eg", "og", "optimistic_adam"], calls=2000)
    own.save("own")
    column = {"size": (3.3, 2.5)}
    own.save("curves.pdf", centre="median", **column)
    search = saddlelab.tune("quadratic", trials=80, calls=1000, seeds=2)
    search.save("line.pdf", plot="sensitivity", key="schedule.eta1", **column)
    search.save("map.pdf", plot="sensitivity", key=["schedule.gamma1", "schedule.eta1"], **column)
    Path("paper.tex").write_text(PAPER)
    command = [
        "pdflatex",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "-no-shell-escape",
        "paper",
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert not re.search(r"Overfull|too large|Missing character", done.stdout)
    for figure in set(Path().rglob("*.pdf")) - {Path("paper.pdf")}:  # TeX's own $ is a bitmap
        assert "Type 3" not in subprocess.check_output(["pdffonts", figure], text=True)
    words = subprocess.check_output(["pdftotext", "paper.pdf", "-"], text=True)
    assert "ExtraAdam" in words and not re.search(r"\de[+-]\d|extra.adam|ill_cond|[*†]", words)
