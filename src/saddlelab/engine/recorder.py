"""Collects a batch's curves, marks the seeds that diverge, and hands out each setting's result."""

import copy
from bisect import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import check_choice
from saddlelab.core.problem import Problem
from saddlelab.engine.plan import Plan
from saddlelab.engine.recording import Recording

Metrics = dict[str, dict[str, Tensor]]
Answers = list[list[dict[str, Any]]]  # by setting and seed: plain data, and any estimate's tensors


class Recorder:
    def __init__(self, plan: Plan, first: Metrics, problem: Problem) -> None:
        self._plan, self.steps = plan, plan.record_steps()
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
        self._scales = {name: problem.metrics[name].scale for name in first[self._output]}
        self._paths: dict[str, Tensor] = {}  # output → [settings, seeds, steps, n]
        self._diverged = np.zeros(shape, dtype=bool)
        self._counts = np.zeros((shape[0], 3, len(self.steps)), int)  # steps, calls and products
        self._seconds = np.zeros((shape[0], len(self.steps)))
        self.count = 0
        # What each setting ended with: its number of records, its status, points and buffers.
        self._endings: dict[int, dict[str, Any]] = {}
        self.active = list(range(shape[0]))

    def next_step(self) -> int:
        if self.count == len(self.steps):
            self.steps.append(self._plan.record_after(self.steps[-1]))
            self._lengthen(len(self.steps), {})
        return self.steps[self.count]

    def _lengthen(self, length: int, counts: Mapping[int, int]) -> None:
        """To so many records. A setting that has fewer, by `counts`, stays as it ended."""

        def held(array: Any, axis: int = -1) -> Any:
            lasts = (counts.get(setting, array.shape[axis]) - 1 for setting in range(len(array)))
            rows, records = zip(np.asarray(array), lasts, strict=True), np.arange(length)
            return np.stack([own.take(records.clip(max=last), axis) for own, last in rows])

        self._curves = {
            k: {name: held(v) for name, v in own.items()} for k, own in self._curves.items()
        }
        self._paths = {k: torch.from_numpy(held(path, -2)) for k, path in self._paths.items()}
        self._counts, self._seconds = held(self._counts), held(self._seconds)

    def record(
        self,
        metrics: Metrics,
        blown_up: Tensor,
        counts: np.ndarray,
        points: dict[str, Tensor],
        seconds: float,
    ) -> None:
        rows = slice(None) if len(self.active) == len(self._diverged) else self.active
        main = metrics[self._output][self._metric].cpu().numpy()
        self._diverged[rows] |= blown_up.cpu().numpy() | ~np.isfinite(main)
        sound = ~self._diverged[rows]
        for output, values in metrics.items():
            for name, value in values.items():
                column = value.cpu().numpy()
                column = np.where(sound & np.isfinite(column), column, np.nan)
                self._curves[output][name][rows, :, self.count] = column
        for output, x in points.items():
            if output not in self._paths:
                shape = (*self._diverged.shape, len(self.steps), x.shape[-1])
                self._paths[output] = torch.full(shape, torch.nan, dtype=x.dtype)
            kept = torch.where(torch.from_numpy(sound)[..., None], x.cpu(), torch.nan)
            self._paths[output][rows, :, self.count] = kept
        self._counts[rows, :, self.count] = counts[:, :3]
        self._seconds[rows, self.count] = self._seconds[rows, max(0, self.count - 1)] + seconds
        self.count += 1

    def rewind(self, step: int) -> None:
        """Forgets the records after this step."""
        if self.steps[self.count - 1] > step:
            self.count, main = bisect(self.steps, step), self._curves[self._output][self._metric]
            self._diverged[self.active] = np.isnan(main[self.active, :, self.count - 1])

    def unmoved(self, counts: np.ndarray) -> list[int]:
        before = self._counts[self.active, 0, self.count - 1]
        return [self.active[row] for row in np.flatnonzero(counts[:, 0] == before)]

    def over(self, counts: np.ndarray) -> list[int]:
        """The settings that take no more steps, or whose seeds have all diverged."""
        ended = (counts[:, -1] == 0) | self._diverged[self.active].all(1)
        return [self.active[row] for row in np.flatnonzero(ended)]

    def end(
        self,
        settings: list[int],
        points: dict[str, Tensor],
        buffers: Mapping[str, Tensor],
        answers: Answers,
        status: str,
        notes: dict[str, str],
    ) -> list[int]:
        """Close these settings. Returns the rows of the batch that go on."""
        for setting, reached in zip(settings, answers, strict=True):
            row = self.active.index(setting)
            last = {name: x[row].cpu().clone() for name, x in points.items()}
            for x in last.values():
                x[torch.from_numpy(self._diverged[setting])] = torch.nan
            held = {name: value[row].cpu().clone() for name, value in buffers.items()}
            ending = {"count": self.count, "status": status, "points": last, "buffers": held}
            self._endings[setting] = ending | {"notes": notes, "answers": reached}
        rows = [row for row, setting in enumerate(self.active) if setting not in settings]
        self.active = [self.active[row] for row in rows]
        return rows

    def result(self, setting: int, seconds: float = 0.0, batch_size: int = 1) -> Recording:
        """The setting's result; so far, if it has not ended."""
        ending = self._endings.get(setting, {"count": self.count, "status": "interrupted"})
        count = ending["count"]
        diverged = [self._seeds[index] for index in np.flatnonzero(self._diverged[setting])]
        steps, calls, products = self._counts[setting, :, :count].copy()
        notes, estimates = dict(ending.get("notes", {})), dict[str, np.ndarray]()
        if answers := ending.get("answers"):
            said, estimates = self._sorted_out(answers, ending["status"], diverged)
            notes |= {"tol": self._plan.tol, "answers": said}
        return Recording(
            status="diverged" if diverged and ending["status"] == "finished" else ending["status"],
            seeds=self._seeds,
            steps=steps,
            calls=calls,
            curves={
                output: {name: values[setting, :, :count] for name, values in metrics.items()}
                for output, metrics in self._curves.items()
            },
            points={name: x.numpy() for name, x in ending.get("points", {}).items()},
            main_output=self._output,
            main_metric=self._metric,
            diverged_seeds=diverged,
            jacobian_products=int(products[-1]),
            engine_seconds=seconds,
            step_seconds=self._seconds[setting, :count].copy(),
            batch_size=batch_size,
            scales=dict(self._scales),
            notes=notes,
            estimates=estimates,
            paths={name: path[setting, :, :count].numpy() for name, path in self._paths.items()},
            buffers={name: value.numpy() for name, value in ending.get("buffers", {}).items()},
        )

    def _sorted_out(
        self, answers: list[dict[str, Any]], status: str, diverged: list[int]
    ) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        """The plain data, and the arrays, which are NaN for a seed that has none."""
        said, arrays = [], dict[str, np.ndarray]()
        for place, (seed, own) in enumerate(zip(self._seeds, answers, strict=True)):
            said.append({key: value for key, value in own.items() if not isinstance(value, Tensor)})
            if seed in diverged:
                why = "the run diverged, so its steps are too long or there is no solution"
                said[-1] |= {"converged": False, "reached": None, "obstacle": why}
                continue
            if status != "finished" and not own["converged"]:
                said[-1]["obstacle"] = f"the run was {status}"
            for key in own.keys() - said[-1].keys():
                if key not in arrays:
                    arrays[key] = np.full((len(answers), *own[key].shape), np.nan)
                arrays[key][place] = own[key].numpy()
        return said, arrays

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
            "counts": torch.tensor(self._counts),
            "seconds": torch.tensor(self._seconds),
            "count": self.count,
            "steps": list(self.steps),
            "endings": dict(self._endings),
            "active": self.active,
        }

    def prepend(self, earlier: dict[str, Any]) -> None:
        """Takes in a snapshot of the seeds that come before its own. Both have run to their end."""

        def joined(first: Any, second: Any, axis: int) -> Any:
            if isinstance(first, dict):
                return {key: joined(first[key], second[key], axis) for key in first}
            return torch.cat([first, second], axis)

        other = copy.copy(self)
        other.restore(earlier)
        self.steps = max(self.steps, other.steps, key=len)
        for part in (self, other):  # seeds may diverge, or spend their budget, before the others
            part._lengthen(len(self.steps), {k: own["count"] for k, own in part._endings.items()})
        own, earlier = self.snapshot(), other.snapshot()
        for key in ("curves", "paths", "diverged"):
            own[key] = joined(earlier[key], own[key], 1)
        own["counts"] = torch.maximum(earlier["counts"], own["counts"])
        own["seconds"] += earlier["seconds"]
        for setting, ending in self._endings.items():
            before = earlier["endings"][setting]
            last = {key: joined(before[key], ending[key], 0) for key in ("points", "buffers")}
            last["count"] = max(before["count"], ending["count"])
            last["answers"] = before.get("answers", []) + ending["answers"]
            own["endings"][setting] = ending | last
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
        self._endings, self.active = dict(snapshot["endings"]), snapshot["active"]
        if "usage" in snapshot:  # format 1, whose settings all made the same calls
            self.count = count = len(snapshot["usage"])
            self._counts[..., :count] = np.column_stack([self.steps[:count], snapshot["usage"]]).T
        else:
            self.count, self.steps = snapshot["count"], list(snapshot["steps"])
            self._counts = snapshot["counts"].numpy().copy()
        unknown = torch.zeros(len(self._counts), len(self.steps), dtype=torch.float64)
        self._seconds = snapshot.get("seconds", unknown).numpy().copy()
