"""Several results, by name."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saddlelab.core.errors import suggest
from saddlelab.report.findings import findings
from saddlelab.report.overview import HEADERS, row
from saddlelab.report.result import Result, draw_series
from saddlelab.report.series import Series
from saddlelab.report.tables import Rows, save_tables
from saddlelab.report.view import Canvas, View
from saddlelab.results.index import write_index

if TYPE_CHECKING:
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

    def write(self, folder: Path) -> None:
        # By number: a name may hold anything.
        places = {name: folder / str(number) for number, name in enumerate(self.results)}
        for name, place in places.items():
            self.results[name].write(place)
        write_index(folder, self.kind, places, self.run_id)
        self.write_summary(folder)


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

    def caption(self) -> str:
        return findings(self)

    def draw(self, on: Canvas, **options: Any) -> list[Axes]:
        return draw_series(self.series(), on, **options)

    def write_summary(self, folder: Path) -> list[Path]:
        return self.save_plot(folder / "comparison") if self else []

    def write(self, folder: Path) -> None:
        super().write(folder)
        save_tables(folder / "table", *self.table())
