"""A finished search: its trials, its winner, and the winner against the start."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.engine.recording import is_loop
from saddlelab.report.comparison import Comparison, Sweep
from saddlelab.report.result import Result
from saddlelab.report.sensitivity import Sample
from saddlelab.report.series import Series
from saddlelab.report.tables import Rows
from saddlelab.report.verdict import verdict
from saddlelab.report.view import Canvas, one_axes
from saddlelab.results.atomic import write_json, write_yaml
from saddlelab.results.files import read_versioned

if TYPE_CHECKING:
    import optuna
    import pandas as pd
    from matplotlib.axes import Axes


SUMMARY, TRIALS, BEST_CONFIG = "optimization_results.yaml", "trials.json", "best_config.yaml"


@dataclass(repr=False, eq=False)
class Tuning(Sweep):
    """What a search found. `plot` draws its trials in order.

    `best` is the winning `(optimizer, schedule)`, or a `Loop`'s settings, which `compare` takes.
    `results` compares the start and the winner on fresh seeds, and `study` is Optuna's.
    """

    summary: dict[str, Any]  # as in optimization_results.yaml
    trials: list[dict[str, Any]]  # each has `trial`, `state`, `value` and its keys
    results: Comparison  # the start and the winner, on fresh seeds
    # These are not saved.
    best: Any = None
    study: optuna.Study | None = None

    @classmethod
    def read(cls, folder: Path, results: Mapping[str, Result]) -> Self:
        """A search from before trials.json has its trials in its study alone."""
        trials = read_versioned(folder / TRIALS)["trials"] if (folder / TRIALS).exists() else []
        return cls(read_versioned(folder / SUMMARY), trials, Comparison(results))

    @property
    def best_params(self) -> dict[str, Any]:
        """The winner's settings, by their config keys."""
        return self.summary["best_params"]

    @property
    def best_value(self) -> float:
        """The winner's objective on the tuning seeds; its log₁₀ for a metric with `log`."""
        return self.summary["best_value"]

    @property
    def start(self) -> Result:
        """The settings that the search started from, on fresh seeds."""
        return self._run("start")

    @property
    def winner(self) -> Result:
        """The best settings, on the same fresh seeds. They are the start's, if no trial beat it."""
        return self._run("start" if self.summary.get("start_wins") else "winner")

    def _run(self, role: str) -> Result:
        for name, result in self.results.items():
            if name.endswith(f"({role})"):
                return result
        raise InputError(f"This search's {role} is no longer among its runs")

    def to_frame(self) -> pd.DataFrame:
        """A row for each trial. `value` is its objective, in the metric's own units."""
        import pandas as pd

        return pd.DataFrame(self.trials)

    def table(self) -> tuple[Sequence[str], Rows]:
        first, fresh = self.trials[0] if self.trials else {}, self.summary["fresh_seeds"]
        rows = [
            [
                key,
                self._started_at(key, first.get(key)),
                value,
                "on the edge of its range" * (key in self.summary["on_edge"]),
            ]
            for key, value in self.best_params.items()
        ]
        last = [
            self.winner.main_metric,
            fresh["start"],
            fresh["start" if self.summary.get("start_wins") else "winner"],
            self.where(),
        ]
        return ["", "start", "winner", ""], [*rows, last]

    def _started_at(self, key: str, in_first_trial: Any) -> Any:
        """The two differ if the start lies outside its range."""
        section, _, name = key.partition(".")
        value = next(iter(self.results.values())).config.get(section, {}).get(name)
        known = len(self.results) > 1 and isinstance(value, int | float | str)
        return value if known else in_first_trial

    def where(self) -> str:
        exact = self.winner.config["run"].get("mode") == "exact"
        return "in expectation" if exact else f"on {len(self.winner.seeds)} fresh seeds"

    def caption(self) -> str:
        trials = self.summary["trials"]
        usual = ("failed" if is_loop(self.winner) else "diverged", "pruned")
        fates = dict.fromkeys(
            [*usual, *(fate for fate in ("failed", "infeasible") if trials.get(fate))]
        )
        kept = ", but the start, which lies outside the ranges, beat it on fresh seeds and is kept"
        kept *= self.summary.get("start_wins", False)
        return (
            f"{trials['all']} trials ({', '.join(f'{trials[fate]} {fate}' for fate in fates)}) in "
            f"the study {self.summary['study_name']}. "
            f"The best is trial {self.summary['best_trial']}{kept}.\n"
            f"{self.summary.get('warning') or ''}"
        ).strip()

    def __repr__(self) -> str:
        lines, winner = [super().__repr__()], self.winner
        if winner.diverged_seeds:
            lines.append(f"The winner fails on the fresh seeds: {verdict(winner).words}")
        elif "excess" in winner.notes:
            lines += [f"The winner's {line}" for line in winner.notes["findings"].splitlines()]
        return "\n".join(lines)

    def draw(self, on: Canvas, size: Any = (6, 3.4), **settings: Any) -> list[Axes]:
        """The trials in order. `settings` go to `Axes.set`."""
        from matplotlib.ticker import MaxNLocator

        from saddlelab.report.legend import BESIDE
        from saddlelab.report.names import y_label
        from saddlelab.report.style import BLUE, GREY, RED

        axes, winner = one_axes(on, size), self.winner
        complete = [trial for trial in self.trials if trial["state"] == "complete"]
        numbers, values = [t["trial"] for t in complete], np.array([t["value"] for t in complete])
        better = np.minimum if self.summary.get("direction") != "maximize" else np.maximum
        axes.plot(numbers, values, ".", color=GREY, markeredgecolor="grey", label="trial")
        so_far = better.accumulate(values)
        axes.step(numbers, so_far, where="post", color=BLUE, label="best so far")
        if beyond := [(t["trial"], t["value"]) for t in self.trials if t["state"] == "infeasible"]:
            look: dict = {"color": RED, "fillstyle": "none", "markersize": 4}
            axes.plot(*zip(*beyond, strict=True), "o", label="infeasible", **look)
        top: dict = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        for state, marker, colour in (
            ("diverged", "x", RED),
            ("failed", "+", RED),
            ("pruned", "|", "grey"),
        ):
            if where := [trial["trial"] for trial in self.trials if trial["state"] == state]:
                axes.plot(where, [1.0] * len(where), marker, color=colour, label=state, **top)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylabel(y_label(winner, winner.main_metric), parse_math=False)
        axes.set_title(Series.alone(winner).title, parse_math=False, pad=10)
        ratios = winner.suits_log_axis() if is_loop(winner) else self.summary.get("log", True)
        positive = (values > 0).all() and all(value > 0 for _, value in beyond)
        scale = "log" if ratios and positive else "linear"
        axes.set(**{"xlabel": "trial", "yscale": scale} | settings)
        axes.legend(**BESIDE)
        return [axes]

    def samples(self) -> list[Sample]:
        one = Series.alone(self.winner)
        ended = (t for t in self.trials if t["state"] in ("complete", "diverged"))
        return [Sample(one.problem, one.method, t, t["value"], self.winner) for t in ended]

    def write_summary(self, folder: Path) -> list[Path]:
        write_yaml(folder / SUMMARY, self.summary)
        write_json(folder / TRIALS, {"format": 1, "trials": self.trials})
        pictures = self.results.write_summary(folder)
        if self.trials:
            pictures += self.save_plot(folder / "history", [".png"])
        if self.study:
            pictures += _save_importance(self.study, folder)
        return [folder / SUMMARY, folder / TRIALS, *pictures]


def _save_importance(study: optuna.Study, folder: Path) -> list[Path]:
    """Nothing if there are too few trials to tell."""
    from matplotlib.figure import Figure
    from optuna import importance

    from saddlelab.report.figure import save_figure
    from saddlelab.report.style import BLUE

    try:
        with warnings.catch_warnings(action="ignore"):
            evaluator = importance.PedAnovaImportanceEvaluator()
            shares = importance.get_param_importances(study, evaluator=evaluator)
    except (ValueError, RuntimeError):
        return []

    def draw() -> Axes:
        axes = one_axes(Figure, (5, 1 + 0.4 * len(shares)))
        names = [name.replace("$", r"\$") for name in shares]
        axes.barh(names[::-1], list(shares.values())[::-1], color=BLUE)
        axes.set_xlabel("importance (PED-ANOVA)")
        return axes

    return save_figure(draw, folder / "importance", [".png"])
