"""One job's result, as users get it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.engine.recording import Recording
from saddlelab.report.findings import findings
from saddlelab.report.intervals import interval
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
    - `converged`: whether every seed reached `tol`, or None without one. `notes["answers"]` has
      each seed's `converged`, `calls`, what it `reached`, and any `obstacle`.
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
    - `seconds`: the time that its steps had taken by each recorded step, for all seeds together.
      It leaves out the records, and the first two steps, in which a run is compiled.
    - `engine_seconds`: the time from its first step to its last, with those included.
    - `batch_size`: how many settings took their steps together. Above 1, both times include the
      wait for the others. `batch_size=1` in a call, or `run.batch_size=1`, runs each alone.
    - `run_id`: its run in MLflow, or None.
    """

    run_id: str | None = None
    problem: Any = field(default=None, repr=False, compare=False)  # only in the run's own process

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": None}  # a user's functions may not pickle

    def table(self) -> tuple[Sequence[str], Rows]:
        return HEADERS, [row(Series.alone(self))]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self.notes.get("read"), self.caption()]))

    def caption(self) -> str:
        found = findings({Series.alone(self).label: self})
        return "\n".join(filter(None, [found, verdict(self).words]))

    def solution(self, seed: int | None = None) -> list[Any]:
        """Each player's part of the main output; by default the first seed's.

        A part is a NumPy array in the player's shape. A module's is a dict of such arrays, by the
        names of its parameters.
        """
        return self._by_player(self._point(seed).copy())

    def bounds(self, seed: int | None = None) -> tuple[float, float]:
        """A lower and an upper bound on the value of a payoff table or a game tree.

        Each is what one player's strategy in `solution` guarantees, whatever the other does.
        """
        self._point(seed)
        if "bounds" not in self.notes:
            raise InputError("bounds: this run has none. Only matrix_game and game_tree give them")
        low, high = self.notes["bounds"][self._place(seed)]
        return low, high

    def interval(
        self,
        seed: int | None = None,
        level: float = 0.95,
        *,
        of: str = "solver",
        function: Callable[..., Any] | None = None,
        problem: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of a confidence interval for each coordinate of the solution.

        They cover the solver's noise, in a noisy run with `tol`. On a fixed data set that is not
        the data's sampling error, which `of="data"` covers instead. For that, a loaded result
        needs its `problem` again. With `function`, they are for `function(*solution)`, which takes
        NumPy arrays. Where no honest interval can be given, it raises `InputError` and says why.
        """
        check_number("level", level, above=0, below=1)
        check_choice("of", of, ("solver", "data"))
        point, place = self._point(seed), self._place(seed)
        if of == "data":
            from saddlelab.answers.sandwich import sandwich

            if (problem := problem or self.problem) is None:
                raise InputError("interval: this result no longer has its data; give problem=game")
            buffers = {name: own[place] for name, own in self.buffers.items()}
            centre, covariance = sandwich(problem, point, buffers)
            point = centre
        else:
            centre, covariance = self._estimate(place)
        whole = function and (lambda x: function(*self._by_player(x)))
        return interval(point, centre, covariance, level, whole)

    def _estimate(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        if self.estimates and not np.isnan(centre := self.estimates["centre"][place]).any():
            return centre, self.estimates["covariance"][place]
        why = "the run had no tol"
        if answers := self.notes.get("answers"):
            by, why = answers[place]["by"], answers[place]["obstacle"]
            why = why if by == "half-width" else f"on this problem tol is about the {by}"
        raise InputError(f"interval: there is none, since {why}")

    def _point(self, seed: int | None) -> np.ndarray:
        place = self._place(seed)
        if not self.points or self.seeds[place] in self.diverged_seeds:
            fate = "diverged" if self.points else "kept no point"
            raise InputError(f"seed: {self.seeds[place]} {fate}, so it has no solution")
        return self.points[self.main_output][place]

    def _by_player(self, x: np.ndarray) -> list[Any]:
        if "players" not in self.notes:
            raise InputError("solution: this result is older than its players' shapes; use points")

        def taken(shape: list[Any]) -> Any:
            nonlocal x
            if shape and isinstance(shape[0], list):
                return {name: taken(own) for name, own in shape}
            part, x = np.split(x, [int(np.prod(shape))])
            return part.reshape(shape)

        return [*map(taken, self.notes["players"])]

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
