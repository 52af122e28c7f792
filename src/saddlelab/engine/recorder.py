"""Collects a batch's curves, marks the seeds that diverge, and hands out each setting's result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import check_choice
from saddlelab.core.problem import Problem
from saddlelab.engine.oracle import Usage
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording

Metrics = dict[str, dict[str, Tensor]]


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()


class Recorder:
    def __init__(self, plan: Plan, first: Metrics, problem: Problem) -> None:
        self.steps = plan.record_steps()
        self._seeds = plan.seed_list
        self._output = plan.output or next(iter(first))
        check_choice("run.output", self._output, first)
        self._metric = plan.metric or problem.main_metric
        check_choice("run.metric", self._metric, first[self._output])
        shape = first[self._output][self._metric].shape
        self._curves = {
            output: {name: np.full((*shape, len(self.steps)), np.nan) for name in metrics}
            for output, metrics in first.items()
        }
        self._scales = {name: problem.metric_scale(name) for name in first[self._output]}
        self._paths: dict[str, Tensor] = {}  # output → [settings, seeds, steps, n]
        self._diverged = np.zeros(shape, dtype=bool)
        self._usage: list[list[int]] = []
        # What each setting ended with: its number of records, its status, points and buffers.
        self._endings: dict[int, dict[str, Any]] = {}
        self.active = list(range(shape[0]))

    @property
    def count(self) -> int:
        return len(self._usage)

    def record(self, metrics: Metrics, blown_up: Tensor, usage: Usage) -> None:
        rows = slice(None) if len(self.active) == len(self._diverged) else self.active
        main = _array(metrics[self._output][self._metric])
        self._diverged[rows] |= _array(blown_up) | ~np.isfinite(main)
        sound = ~self._diverged[rows]
        for output, values in metrics.items():
            for name, value in values.items():
                column = _array(value)
                column = np.where(sound & np.isfinite(column), column, np.nan)
                self._curves[output][name][rows, :, self.count] = column
        self._usage.append([usage.whole_calls, usage.products])

    def extend_paths(self, points: dict[str, Tensor]) -> None:
        """By the points of the latest record."""
        diverged = torch.from_numpy(self._diverged[self.active])[..., None]
        for output, x in points.items():
            if output not in self._paths:
                shape = (*self._diverged.shape, len(self.steps), x.shape[-1])
                self._paths[output] = torch.full(shape, torch.nan, dtype=x.dtype)
            sound = torch.where(diverged, torch.nan, x.cpu())
            self._paths[output][self.active, :, self.count - 1] = sound

    def all_diverged(self, setting: int) -> bool:
        return bool(self._diverged[setting].all())

    def end(
        self,
        settings: list[int],
        points: dict[str, Tensor],
        buffers: Mapping[str, Tensor],
        status: str,
    ) -> list[int]:
        """Close these settings. Returns the rows of the batch that go on."""
        for setting in settings:
            row = self.active.index(setting)
            last = {name: x[row].cpu().clone() for name, x in points.items()}
            for x in last.values():
                x[torch.from_numpy(self._diverged[setting])] = torch.nan
            held = {name: value[row].cpu().clone() for name, value in buffers.items()}
            ending = {"count": self.count, "status": status, "points": last, "buffers": held}
            self._endings[setting] = ending
        rows = [row for row, setting in enumerate(self.active) if setting not in settings]
        self.active = [self.active[row] for row in rows]
        return rows

    def result(self, setting: int, seconds: float = 0.0) -> Recording:
        """The setting's result; so far, if it has not ended."""
        ending = self._endings.get(setting, {"count": self.count, "status": "interrupted"})
        count = ending["count"]
        diverged = [self._seeds[index] for index in np.flatnonzero(self._diverged[setting])]
        usage = np.array(self._usage[:count])
        return Recording(
            status="diverged" if diverged and ending["status"] == "finished" else ending["status"],
            seeds=self._seeds,
            steps=np.array(self.steps[:count]),
            calls=usage[:, 0],
            curves={
                output: {name: values[setting, :, :count] for name, values in metrics.items()}
                for output, metrics in self._curves.items()
            },
            points={name: x.numpy() for name, x in ending.get("points", {}).items()},
            main_output=self._output,
            main_metric=self._metric,
            diverged_seeds=diverged,
            jacobian_products=int(usage[-1, 1]),
            engine_seconds=seconds,
            scales=dict(self._scales),
            paths={name: path[setting, :, :count].numpy() for name, path in self._paths.items()},
            buffers={name: value.numpy() for name, value in ending.get("buffers", {}).items()},
        )

    def snapshot(self) -> dict[str, Any]:
        """Copies, because recording goes on in place."""
        curves = {
            output: {name: torch.tensor(values) for name, values in metrics.items()}
            for output, metrics in self._curves.items()
        }
        return {
            "curves": curves,
            "paths": {output: path.clone() for output, path in self._paths.items()},
            "diverged": torch.tensor(self._diverged),
            "usage": list(self._usage),
            "endings": dict(self._endings),
            "active": self.active,
        }

    def prepend(self, earlier: dict[str, Any]) -> None:
        """Takes in a snapshot of the seeds that come before its own. Both have run to their end."""

        def joined(first: Any, second: Any, axis: int) -> Any:
            if isinstance(first, dict):
                return {key: joined(first[key], second[key], axis) for key in first}
            return torch.cat([first, second], axis)

        own = self.snapshot()
        for key in ("curves", "paths", "diverged"):
            own[key] = joined(earlier[key], own[key], 1)
        own["usage"] = max(earlier["usage"], own["usage"], key=len)  # diverged seeds end early
        for setting, ending in self._endings.items():
            before = earlier["endings"][setting]
            last = {key: joined(before[key], ending[key], 0) for key in ("points", "buffers")}
            own["endings"][setting] = (
                ending | last | {"count": max(before["count"], ending["count"])}
            )
        self.restore(own)
        first = self._seeds[0] - earlier["diverged"].shape[1]
        self._seeds = list(range(first, self._seeds[-1] + 1))

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._curves = {
            output: {name: values.numpy().copy() for name, values in metrics.items()}
            for output, metrics in snapshot["curves"].items()
        }
        self._paths = {output: path.clone() for output, path in snapshot.get("paths", {}).items()}
        self._diverged = snapshot["diverged"].numpy().copy()
        self._usage, self._endings = list(snapshot["usage"]), dict(snapshot["endings"])
        self.active = snapshot["active"]
