"""What a user may choose about a figure."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from matplotlib.cbook import is_math_text
from matplotlib.colors import is_color_like
from matplotlib.legend import Legend
from matplotlib.mathtext import MathTextParser

from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.report.names import X_LABELS
from saddlelab.report.reach import CENTRES

Pair = tuple[float, float]


@dataclass(frozen=True)
class Look:
    x: str = "steps"
    labels: Mapping[str, str] = field(default_factory=dict)  # by a run's or a method's name
    colors: Mapping[str, Any] = field(default_factory=dict)
    size: Pair | None = None  # of the whole figure, in inches
    columns: int | None = None
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xscale: str | None = None
    yscale: str | None = None
    xlim: Pair | None = None
    ylim: Pair | None = None
    legend: str | bool | None = None  # None is wherever it is clear of the curves
    centre: str = "mean"
    quantiles: Pair | None = None  # of the band, in place of a standard deviation or the quartiles

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        for key in options:
            check_choice("option", key, (own.name for own in fields(cls)))
        return cls(**options)

    def __post_init__(self) -> None:
        check_choice("x", self.x, X_LABELS)
        for key in ("xscale", "yscale"):
            check_choice(key, getattr(self, key) or "log", ("log", "linear"))
        for key in ("size", "xlim", "ylim", "quantiles"):
            pair = getattr(self, key)
            if pair is not None and not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError(f"{key}: must be two numbers, not {pair!r}")
        check_choice("centre", self.centre, CENTRES)
        if not isinstance(self.legend, bool | None):
            check_choice("legend", self.legend, ("below", "beside", "none", *Legend.codes))
        for share in self.quantiles or ():
            check_number("quantiles", share, at_least=0, at_most=1)
        for inches in self.size or ():
            check_number("size", inches, at_least=1, at_most=100)
        if self.columns is not None:
            check_number("columns", self.columns, at_least=1, whole=True)
        for key in ("labels", "colors"):
            if not isinstance(getattr(self, key), Mapping):
                raise InputError(f'{key}: must be by name, as in {{"dseg": …}}')
        for name, colour in self.colors.items():
            if not is_color_like(colour):
                raise InputError(f"colors: {colour!r}, for {name}, is not a colour")
        for text in (*self.labels.values(), self.title, self.xlabel, self.ylabel):
            try:
                if text and is_math_text(text):
                    MathTextParser("path").parse(text)
            except ValueError:
                raise InputError(
                    f"{text}: is not maths that can be drawn; for $, write \\$"
                ) from None

    def check_names(self, known: Collection[str]) -> None:
        for key in ("labels", "colors"):
            for name in getattr(self, key):
                check_choice(key, name, known)

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: value for key in keys if (value := getattr(self, key)) is not None}
