"""Several results, by name."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saddlelab.core.errors import suggest
from saddlelab.report import reach
from saddlelab.report.findings import findings
from saddlelab.report.overview import HEADERS, row, save_overview, settings_of, with_settings
from saddlelab.report.reach import Target
from saddlelab.report.result import Result, draw_series
from saddlelab.report.sensitivity import Sample, draw_sensitivity
from saddlelab.report.series import Series
from saddlelab.report.tables import Rows
from saddlelab.report.view import Canvas, View
from saddlelab.results.index import write_index

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Sweep(View):
    """What several jobs add up to."""

    results: Mapping[str, Result]

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def write_summary(self, folder: Path) -> list[Path]:
        """Its own files, besides those of its results."""

    @abstractmethod
    def samples(self) -> list[Sample]:
        """Each setting that ran, with its error."""

    def bundled(self) -> set[str]:
        """The results that its own files hold."""
        return set()

    def write(self, folder: Path) -> None:
        # By number: a name may hold anything.
        names = [
            name for bundled in [self.bundled()] for name in self.results if name not in bundled
        ]
        places = {name: folder / str(number) for number, name in enumerate(names)}
        for name, place in places.items():
            self.results[name].write(place)
        write_index(folder, self.kind, places, self.run_id)
        self.write_summary(folder)

    def plot_sensitivity(
        self, key: str | Sequence[str], other: str | None = None, *, ax: Any = None, **options: Any
    ) -> Any:
        """The error against a setting such as `"schedule.eta1"`, or a heat map over two.

        Where other settings vary too, it shows the best at each value. A cross marks a value at
        which all diverged, and a star the best. It takes the options of `plot`.
        """
        keys = [*([key] if isinstance(key, str) else key), *([other] if other else [])]
        return self.plot(ax, plot="sensitivity", key=keys, **options)

    def draw_sensitivity(
        self, on: Canvas, key: str | Sequence[str] = (), **options: Any
    ) -> list[Axes]:
        from saddlelab.report.look import Look

        keys = [key] if isinstance(key, str) else key
        return draw_sensitivity(self.samples(), keys, Look.of(options), on)

    def plot_profile(self, target: Target = None, *, ax: Any = None, **options: Any) -> Any:
        """A performance profile: how often each method reaches `target`, and how soon.

        Each seed of each problem is a case. `x` is "calls" or "seconds", and `target` is as for
        `reach`. It takes the options of `plot`, and a leaderboard's also takes `methods`.
        """
        return self.plot(ax, plot="profile", target=target, **options)


class Comparison(Sweep, Mapping[str, Result]):
    """Results by name, as in a dict. `plot` draws their curves, and `to_frame` has a row for each.

    `panels` names the problem of a run, where the problem's own name will not do.
    """

    def __init__(
        self, results: Mapping[str, Result], panels: Mapping[str, str] | None = None
    ) -> None:
        self.results, self._panels = dict(results), panels or {}

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(f"{name!r} is not among these runs. {suggest(str(name), self.results)}")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def series(self) -> list[Series]:
        return [Series(name, result, self._panels.get(name, "")) for name, result in self.items()]

    def table(self) -> tuple[Sequence[str], Rows]:
        return HEADERS, [row(one) for one in self.series()]

    def long_table(self) -> tuple[Sequence[str], Rows]:
        return with_settings(self.series())

    def reach(self, target: Target = None, centre: str = "mean") -> pd.DataFrame:
        """Each run's `calls` and `seconds` to the first record at which it is as good as `target`.

        They are NaN if it never is. A Jacobian product counts as a call. `target` is a value of the
        main metric, or a dict of them by problem. By default it lies 99% of the way from the start
        to the best run's end. `centre` is the seeds' "mean" or "median", and `seeds_reached` counts
        the seeds that got there by themselves. A `stored` rival's seconds are an estimate.
        """
        import pandas as pd

        rows = reach.reach_rows(series := self.series(), target, centre)
        reach.warn_of_shared_time(series)
        frame = pd.DataFrame(rows, columns=reach.HEADERS, index=list(self))
        return frame.astype({"calls": float, "seconds": float})

    def samples(self) -> list[Sample]:
        return [
            Sample(one.problem, one.method, settings_of(result), float(result.mean()[-1]), result)
            for one in self.series()
            if (result := one.result).status != "interrupted"
        ]

    def draw_profile(self, on: Canvas, target: Target = None, **options: Any) -> list[Axes]:
        from saddlelab.report.look import Look
        from saddlelab.report.profile import draw_profile

        return draw_profile(self.series(), target, Look.of({"x": "calls"} | options), on)

    def caption(self) -> str:
        return findings(self)

    def draw(self, on: Canvas, **options: Any) -> list[Axes]:
        return draw_series(self.series(), on, **options)

    def write_summary(self, folder: Path) -> list[Path]:
        return self.save_plot(folder / "comparison") if self else []

    def write(self, folder: Path) -> None:
        super().write(folder)
        save_overview(folder / "table", self.series())
