"""A performance profile (Dolan and Moré, 2002), with each seed of each problem as a case."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from saddlelab.core.errors import InputError, check_choice
from saddlelab.report.legend import named_line, place_legend
from saddlelab.report.look import Look
from saddlelab.report.reach import Target, reached, targets_of, warn_of_shared_time
from saddlelab.report.series import Series
from saddlelab.report.style import line_styles
from saddlelab.report.view import Canvas, one_axes


def draw_profile(series: Sequence[Series], target: Target, look: Look, on: Canvas) -> list[Axes]:
    """The share of cases that each method solves, within a factor of the quickest on that case."""
    check_choice("x", look.x, ("calls", "seconds"))
    look.check_names({name for one in series for name in one.names})
    if look.x == "seconds":
        warn_of_shared_time(series)
    methods: dict[str, Series] = {}
    costs: dict[tuple[str, int], dict[str, float]] = {}
    for one, own in zip(series, targets_of(series, target), strict=True):
        methods.setdefault(one.short_label, one)
        result = one.result
        for seed, curve in zip(result.seeds, result.curve(), strict=True):
            cost = reached(result, curve, own, result.higher_is_better())[look.x == "seconds"]
            costs.setdefault((one.problem, seed), {})[one.short_label] = (
                math.inf if cost is None else max(cost, 1e-9)
            )
    if not costs:
        raise InputError("there are no results to draw")
    table = np.array(
        [[case.get(method, math.inf) for method in methods] for case in costs.values()]
    )
    with np.errstate(invalid="ignore"):
        factors = np.nan_to_num(table / table.min(1, keepdims=True), nan=math.inf, posinf=math.inf)
    last = 1.5 * float(factors[np.isfinite(factors)].max(initial=2))
    axes, entries = one_axes(on, look.size or (5, 3.8)), []
    styles = line_styles([one.traits for one in methods.values()])
    for one, own_factors, style in zip(methods.values(), factors.T, styles, strict=True):
        x = np.unique([1, *own_factors[np.isfinite(own_factors)], last])
        shares = (own_factors <= x[:, None]).mean(1)
        entries.append(named_line(axes, x, shares, one, style | {"drawstyle": "steps-post"}, look))
    usual = {"xscale": "log", "xlim": (1, last), "ylim": (-0.02, 1.02)}
    usual |= {"xlabel": f"{look.x} to the target, over the fewest", "ylabel": "runs that reach it"}
    axes.set(**usual | look.given("xscale", "xlim", "ylim", "xlabel", "ylabel", "title"))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}×"))
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}×" * (last < 30 and f"{x:g}"[0] in "25"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    place_legend([axes], entries, None, look, ours=callable(on))
    return [axes]
