"""One job's result, as users get it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saddlelab.core.errors import InputError, check_choice
from saddlelab.engine.recording import Recording
from saddlelab.report.findings import findings
from saddlelab.report.overview import HEADERS, row
from saddlelab.report.series import Series
from saddlelab.report.tables import Rows
from saddlelab.report.verdict import verdict
from saddlelab.report.view import Canvas, View
from saddlelab.results.files import curves_table, read_result, save_result
from saddlelab.results.index import INDEX

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from saddlelab.problems.tasks.classifier import Classifier


@dataclass(repr=False)
class Result(Recording, View):
    """One optimizer on one problem, over several seeds.

    - `status`, `diverged_seeds`: `"finished"`, or `"diverged"` if any seed did; and which did.
    - `seeds`, `steps`: the seeds, and the recorded steps. Step k is after k updates.
    - `main_output`, `main_metric`: the curve that is reported by default.
    - `points`: `{output: [seeds, n]}`, the last points.
    - `paths`: `{output: [seeds, steps, n]}`, with `path=True`.
    - `buffers`: `{name: [seeds, …]}`, a `Game`'s last buffers. A name starts with its player's
      number.
    - `calls`, `jacobian_products`: one seed's oracle calls by each recorded step, and its products
      in total.
    - `notes`: what the `theory` says of the run, what was `read` from files, and the `backend` that
      took its last steps.
    - `config`: the problem's name, and the optimizer, resolved schedule and run settings.
    - `engine_seconds`: this job's share of the time that its batch spent stepping and measuring.
    - `run_id`: its run in MLflow, or None.
    """

    run_id: str | None = None

    def table(self) -> tuple[Sequence[str], Rows]:
        return HEADERS, [row(Series.alone(self))]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self.notes.get("read"), self.caption()]))

    def caption(self) -> str:
        found = findings({Series.alone(self).label: self})
        return "\n".join(filter(None, [found, verdict(self).words]))

    def model(self, seed: int | None = None) -> Classifier:
        """What a learning task has trained: that seed's model, or the first one's."""
        from saddlelab.problems.tasks.classifier import Classifier

        if "model" not in self.notes:
            raise InputError(
                "model: this run has none. Only group_dro, fair_classifier and auc give one, "
                "from a run on one table in which no seed diverged"
            )
        return Classifier.from_note(self.notes["model"], self._place(seed))

    def policy(self, seed: int | None = None, output: str | None = None, game: Any = None) -> Any:
        """A game tree's strategies as OpenSpiel's `TabularPolicy`; by default the first seed's.

        A stored result loads its game again by name. Give `game` if it has none, as when it was
        read from text.
        """
        if "game_tree" not in self.notes:
            raise InputError(
                "policy: this run has none. Only game_tree gives one, if no seed has diverged"
            )
        from saddlelab.trees.open_spiel import policy

        check_choice("output", output := output or self.main_output, self.points)
        return policy(self.notes["game_tree"], self.points[output][self._place(seed)], game)

    def _place(self, seed: int | None) -> int:
        if seed is not None and seed not in self.seeds:
            raise InputError(f"seed: the run's seeds are {self.seeds}, without {seed!r}")
        return 0 if seed is None else self.seeds.index(seed)

    def to_frame(self) -> pd.DataFrame:
        """A row for each output, metric, seed and recorded step."""
        return curves_table(self).to_pandas()

    def draw(self, on: Canvas, **options: Any) -> list[Axes]:
        return draw_series([Series.alone(self)], on, **options)

    def write(self, folder: Path) -> None:
        save_result(folder, self, self.run_id)
        (folder / INDEX).unlink(missing_ok=True)  # of a sweep that was saved here before


def load_result(path: str | Path) -> Result:
    """Read a job's result from its folder, or from the path of its result.json.

    It imports neither torch, Hydra nor MLflow, and never unpickles. It raises `InputError` if a
    file is missing or damaged, the job failed, or the format is newer than it reads.
    """
    recording, run_id = read_result(path)
    return Result(**vars(recording), run_id=run_id)


def focused(series: Series, metric: str | None, output: str | None) -> Series:
    """With this curve as its main one."""
    result = series.result
    output, metric = output or result.main_output, metric or result.main_metric
    check_choice(f"{series.label}: output", output, result.curves)
    check_choice(f"{series.label}: metric", metric, result.curves[output])
    return replace(series, result=replace(result, main_output=output, main_metric=metric))


def draw_series(
    series: Sequence[Series],
    on: Canvas,
    metric: str | None = None,
    output: str | None = None,
    **options: Any,
) -> list[Axes]:
    from saddlelab.report.figure import draw_comparison
    from saddlelab.report.look import Look

    if all(one.result.config.get("run", {}).get("calls") for one in series):
        options.setdefault("x", "calls")  # on one budget, the curves end together
    return draw_comparison([focused(one, metric, output) for one in series], Look.of(options), on)
