"""What all that Python gets back has in common: a table, a figure and a folder."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from saddlelab.core.errors import InputError, check_choice
from saddlelab.report.tables import Rows, html_table, text_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Canvas: TypeAlias = "Callable[..., Figure] | Sequence[Axes]"  # makes a figure, or is Axes to fill
_PICTURES = (".pdf", ".png", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


class View(ABC):
    """pandas and matplotlib load only when they are asked for."""

    run_id: str | None = None  # in MLflow, if it was tracked

    @abstractmethod
    def table(self) -> tuple[Sequence[str], Rows]:
        """What is displayed: headers and rows."""

    def long_table(self) -> tuple[Sequence[str], Rows]:
        """With the columns that a screen has no room for."""
        return self.table()

    def caption(self) -> str:
        return ""

    @abstractmethod
    def draw(self, on: Canvas, **options: Any) -> list[Axes]: ...

    @abstractmethod
    def write(self, folder: Path) -> None:
        """All that `saddlelab.load` needs."""

    def to_frame(self) -> pd.DataFrame:
        """The table, as a pandas DataFrame."""
        import pandas as pd

        headers, rows = self.long_table()
        return pd.DataFrame(rows, columns=headers)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draws on `ax`, or on a new pyplot figure. Returns the Axes, or a list of several.

        Curves take the options of `saddlelab report`: `x`, `metric`, `output`, `centre`,
        `quantiles`, `labels`, `colors`, `legend`, `size`, `columns`, `title`, and each axis's
        `label`, `scale` and `lim`, as in `xlabel`. The plots of trials and of ranks take `size`,
        and pass other keywords to `Axes.set`. That of ranks also takes `labels` and `methods`.
        """
        import numpy as np
        from matplotlib import pyplot, rc_context

        from saddlelab.report.style import RC_PARAMS

        with rc_context(RC_PARAMS if ax is None else {}):
            drawn = self._drawn(pyplot.figure if ax is None else list(np.ravel(ax)), **options)
            for axes in drawn if ax is None else []:  # ticks are made later, in the style of then
                axes.tick_params(
                    labelsize=RC_PARAMS["font.size"], grid_color=RC_PARAMS["grid.color"]
                )
        return drawn[0] if len(drawn) == 1 else drawn

    def _drawn(self, on: Canvas, plot: str = "", **options: Any) -> list[Axes]:
        kinds = {k.removeprefix("draw_"): getattr(self, k) for k in dir(self) if k[:5] == "draw_"}
        check_choice("plot", plot or "usual", ["usual", *kinds])
        return kinds.get(plot, self.draw)(on, **options)

    def save(self, path: str | Path, **options: Any) -> Path:
        """Write everything into a folder, or the figure of `plot` into a file such as x.pdf.

        A figure may also be .png, .svg or .eps. Its fonts are of the kind that publishers accept.
        `plot="profile"` and `plot="sensitivity"` save those figures instead, with their keywords.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() in _PICTURES:
            self.save_plot(path.with_suffix(""), [path.suffix], **options)
        elif options:
            raise InputError(f"save: options are for a figure, so name one, as in {path}.pdf")
        elif path.is_file():
            raise InputError(f"save: {path} is a file; name a folder")
        else:
            self.write(path)
        return path

    def save_plot(
        self, stem: Path, suffixes: Sequence[str] = (".png", ".pdf"), **options: Any
    ) -> list[Path]:
        from matplotlib.figure import Figure

        from saddlelab.report.figure import save_figure

        return save_figure(lambda: self._drawn(Figure, **options)[0], stem, suffixes)

    def __repr__(self) -> str:
        return f"{text_table(*self.table())}\n{self.caption()}".strip()

    def _repr_html_(self) -> str:
        lines = html.escape(self.caption()).splitlines()
        return html_table(*self.table()) + f"<p>{'<br>'.join(lines)}</p>" * bool(lines)


def one_axes(on: Canvas, size: Any) -> Axes:
    return on(figsize=size, layout="constrained").add_subplot() if callable(on) else on[0]
