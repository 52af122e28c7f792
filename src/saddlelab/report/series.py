"""A result with the names under which it is shown."""

import re
from dataclasses import dataclass

from saddlelab.engine.recording import Recording, is_loop
from saddlelab.report.names import Traits, method_title, traits_of


@dataclass(frozen=True)
class Series:
    label: str
    result: Recording
    panel: str = ""  # for a problem that its name alone would not tell from another

    @staticmethod
    def alone(result: Recording) -> "Series":
        """Labelled by its method."""
        return Series(Series("", result).method, result)

    @property
    def names(self) -> tuple[str, ...]:
        """Those by which a user may refer to it."""
        return self.label, self.short_label, self.method

    @property
    def method(self) -> str:
        return self.result.config.get("optimizer", {}).get("name", "")

    @property
    def traits(self) -> Traits:
        return traits_of("optimizer", self.method, [self.result])

    @property
    def problem(self) -> str:
        return self.panel or self.result.config.get("problem", {}).get("name", "")

    @property
    def short_label(self) -> str:
        """Without the problem, which its panel names."""
        if self.panel:
            return self.label.removesuffix(f" on {self.panel}")
        start = rf"^({re.escape(self.method)}\b.*?) on {re.escape(self.problem)}(?=$|[ ,])"
        return re.sub(start, r"\1", self.label)

    @property
    def title(self) -> str:
        own = re.match(rf"{re.escape(self.method)}\b", self.label)
        return method_title(self.short_label, [self.result]) if own else self.short_label

    @property
    def evenly_recorded(self) -> bool:
        run = self.result.config.get("run", {})
        return bool(run.get("record_every") or run.get("path")) or is_loop(self.result)
