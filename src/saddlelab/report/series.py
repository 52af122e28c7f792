"""A result with the names under which it is shown."""

from dataclasses import dataclass

from saddlelab.engine.result import Result


@dataclass(frozen=True)
class Series:
    label: str  # shown as it is written
    method: str  # the optimizer's name, which decides the colour
    result: Result

    @property
    def problem(self) -> str:
        return self.result.config.get("problem", {}).get("name", "")

    @property
    def evenly_recorded(self) -> bool:
        run = self.result.config.get("run", {})
        return bool(run.get("record_every") or run.get("path"))
