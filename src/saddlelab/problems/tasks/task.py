"""What the learning tasks share: a model on a table's training rows, judged on the others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.power import Power
from saddlelab.core.problem import Hints, Measure, Problem, lipschitz_estimate
from saddlelab.core.scales import Scale
from saddlelab.data.cells import Categories
from saddlelab.data.examples import Examples, Label, Name, Names
from saddlelab.data.minibatches import EvenBatches
from saddlelab.data.splits import PARTS, split_rows, whitening
from saddlelab.data.tables import SYNTHETIC, Columns, Table, columns_of
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.tasks.classifier import FORMAT
from saddlelab.problems.tasks.scorer import Scorer, error_chance, in_blocks, logistic_loss

_MOST_FEATURES, _MOST_GROUPS = 5000, 50
_USUAL_GROUPS = ("group", "sex", "gender", "race")
_LEAST_DAMPING = 0.01


class Rows(NamedTuple):
    inputs: Tensor  # [..., rows, inputs]
    signs: Tensor  # [..., rows]
    means: Tensor  # [rows, groups]: `values @ means` is each group's mean


class Task(ClosedForm):
    """A point is the model's weights, in whitened features, and then the task's own variables."""

    judged_by: str  # the main metric, less the name of its part
    split: int

    def __init__(
        self,
        data: Table = SYNTHETIC,
        *,
        target: Name | None = None,
        positive: Label = None,
        group: Names = None,
        drop: Names = None,
        categorical: Names = None,
        missing: str = "refuse",
        hidden: int = 0,
        l2: float = 1e-3,
        batch: int | None = 128,
        validation: float = 0.2,
        test: float = 0.2,
        seed: int = 0,
    ) -> None:
        check_number("problem.hidden", hidden, at_least=0, at_most=1024, whole=True)
        check_number("problem.l2", l2, above=0)
        check_number("problem.seed", seed, at_least=0, whole=True)
        columns = columns_of(data, seed=int(seed))
        invented = isinstance(data, str) and data == SYNTHETIC
        self.hints = Hints(unequal_players=True, by_residual=True, invented=invented)
        target = list(columns)[-1] if target is None else target
        examples = Examples(
            columns,
            target,
            groups=self._usual_groups(columns, target) if group is None else group,
            drop=drop,
            categorical=categorical,
            missing=missing,
        )
        signs = examples.signs(positive)
        groups = _groups(examples, signs)
        parts = split_rows(groups, signs, validation, test, int(seed))
        train = parts["train"]
        if len(set(signs[train])) < 2:
            raise InputError("problem.data: a class is so rare that no training row has it")
        features, self._coding = examples.coded(learn_from=train)
        if (width := features.shape[1]) > _MOST_FEATURES:
            raise InputError(f"problem.data: has {width:,} features; the limit is {_MOST_FEATURES}")
        self.classes, self.groups = examples.classes, groups.names
        self.rows = {name: examples.rows[own] for name, own in parts.items()}
        sizes = ", ".join(f"{len(own):,} {name}" for name, own in parts.items())
        self.reading = f"{examples.describe(self._coding)}; {sizes} rows"

        means = {name: _means(groups.codes[own]) for name, own in parts.items()}
        damping = max(_LEAST_DAMPING, 4 * l2)  # which also caps the penalty's curvature
        self._basis, lengths = whitening(features[train], means["train"].mean(1), damping)
        inputs = features @ self._basis[:-1] + self._basis[-1]
        self._parts = {
            name: Rows(*map(torch.from_numpy, (inputs[own], signs[own], means[name])))
            for name, own in parts.items()
        }
        self._shares = torch.from_numpy(np.bincount(groups.codes[train]) / len(train))
        self._scorer = Scorer(width + 1, int(hidden))
        self._penalty = torch.from_numpy(l2 * self._scorer.by_weight(lengths, 1.0))
        signed = np.column_stack([inputs[train], signs[train]])
        self.sampler = sampler = EvenBatches(signed, groups.codes[train], batch)
        self._batch_means = torch.from_numpy(_means(sampler.groups)) if batch else None
        self._spread = _spread(inputs[train], means["train"], sampler.each)

        weights = torch.from_numpy(self._scorer.start(np.random.default_rng([int(seed), 2])))
        own, rival = self._own_start()
        self.start = torch.cat([weights, own, rival])
        self.split = len(self.start) - len(rival)
        self.main_metric = f"validation_{self.judged_by}"
        self.facts = Facts(
            variance=None if batch else 0.0,
            constrained=bool(self.sets),
            lipschitz=lazy(self._lipschitz),
        )

    def _lipschitz(self) -> float:
        return self._spread / 4 + 0.5

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        """None makes the classes the groups."""
        names = {name.strip().lower(): name for name in columns if name.strip() != str(target)}
        return next((names[name] for name in _USUAL_GROUPS if name in names), None)

    @abstractmethod
    def _own_start(self) -> tuple[Tensor, Tensor]:
        """The minimiser's further variables, and the maximiser's."""

    @abstractmethod
    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """The minimiser's slope in each score, and the field in the task's `own` variables."""

    @abstractmethod
    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        """The metrics of one part."""

    def _loss(self, scores: Tensor, rows: Rows) -> Tensor | None:
        """What the minimiser faces once the maximiser has answered, if that is finite."""
        return None

    def _score(self, x: Tensor, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return self._scorer(x[..., : len(self._penalty)], rows.inputs)

    def field(self, x: Tensor) -> Tensor:
        return self._field(x, self._parts["train"])

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        if self._batch_means is None:
            return self.field(x)
        batch = sample.reshape(*sample.shape[:-1], len(self._batch_means), -1)
        return self._field(x, Rows(batch[..., :-1], batch[..., -1], self._batch_means))

    def _field(self, x: Tensor, rows: Rows) -> Tensor:
        count, (scores, gradient) = len(self._penalty), self._score(x, rows)
        slopes, own = self._slopes(scores, x[..., count:], rows)
        return torch.cat([gradient(slopes) + self._penalty * x[..., :count], own], -1)

    def measure(self, x: Tensor) -> dict[str, Tensor]:
        return in_blocks(self._metrics, x, len(self.rows["train"]) * max(1, self._scorer.hidden))

    def _metrics(self, x: Tensor) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for part, rows in self._parts.items():
            scores = self._score(x, rows)[0]
            broken = 0 * scores.sum(-1)  # a comparison would hide a NaN
            found |= {f"{part}_{k}": v + broken for k, v in self._measure(scores, rows).items()}
            if part == "train" and (loss := self._loss(scores, rows)) is not None:
                found["objective"] = loss + self._decay(x)
        return found

    def _decay(self, x: Tensor) -> Tensor:
        return x[..., : len(self._penalty)].square() @ self._penalty / 2

    @cached_property
    def metrics(self) -> dict[str, Measure]:  # type: ignore[override]
        def described(metric: str) -> Measure:
            part, _, name = metric.partition("_")
            scale = Scale(higher_is_better=metric.endswith(("accuracy", "auc")), log=False)
            return Measure(measured, scale, test=f"test_{name}" if part in PARTS[1:] else None)

        return {metric: described(metric) for metric in self.measure(self.start)}

    @cached_property
    def plain(self) -> dict[str, float]:
        """The metrics of the same model, fitted to the mean logistic loss by L-BFGS."""
        from scipy.optimize import minimize

        rows = self._parts["train"]

        def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            weights = torch.from_numpy(values)
            scores, gradient = self._score(weights, rows)
            margins = rows.signs * scores
            slope = (
                gradient(-rows.signs * error_chance(margins)) / len(margins)
                + self._penalty * weights
            )
            return float(logistic_loss(margins).mean() + self._decay(weights)), slope.numpy()

        start = self.start[: len(self._penalty)].numpy()
        fit = minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 500}
        )
        return {k: float(v) for k, v in self.measure(torch.from_numpy(fit.x)).items()}

    def _to_keep(self, x: Tensor) -> Tensor:
        """The weights of the model that is given back."""
        return x[..., : len(self._penalty)]

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        weights = [self._scorer.rebased(own, self._basis) for own in self._to_keep(x).numpy()]
        model = {"format": FORMAT, "classes": self.classes, "hidden": self._scorer.hidden}
        # As pairs, since the order of the columns matters and JSON's keys may be sorted.
        columns = [*map(list, self._coding.columns.items())]
        model |= {"columns": columns, "fills": self._coding.fills}
        return {"plain": self.plain, "model": model | {"weights": np.array(weights).tolist()}}


def measured(problem: Any, x: Tensor) -> dict[str, Tensor]:
    return problem.operator.measure(x)


def decaying_stepsizes(problem: Problem, constant: float, ratio: float = 1.0) -> dict[str, Power]:
    """Late in a run, eta_t is `constant` / t: the more, the farther it gets, and the noisier."""
    reaches = {"dseg": 0.5, "og": 0.25} if problem.operator.sampler.width else {}
    firsts = {name: reach / lipschitz_estimate(problem) for name, reach in reaches.items()}
    return {k: Power(g, g, 0.5, 1.0, float(round(constant / g)), ratio) for k, g in firsts.items()}


def accuracies(scores: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """Over all rows, and in each group."""
    right = ((scores > 0) == (rows.signs > 0)).to(scores.dtype)
    return right.mean(-1), right @ rows.means


def _groups(examples: Examples, signs: np.ndarray) -> Categories:
    if not examples.group_columns:
        return Categories(examples.classes, (signs > 0).astype(int))
    groups = examples.groups()
    if not 2 <= len(groups.names) <= _MOST_GROUPS:
        raise InputError(
            f"problem.group: must make from 2 to {_MOST_GROUPS} groups, but "
            f"{' with '.join(map(repr, examples.group_columns))} makes {len(groups.names):,}"
        )
    return groups


def _means(groups: np.ndarray) -> np.ndarray:
    members = np.eye(groups.max() + 1)[groups]
    return members / members.sum(0)


def _spread(inputs: np.ndarray, means: np.ndarray, each: int) -> float:
    """The largest second moment of a group's inputs. A small batch adds a row's |x|² / its size."""

    def of_group(rows: np.ndarray) -> float:
        moments = (rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T) / len(rows)
        return float(np.linalg.eigvalsh(moments)[-1] + np.trace(moments) / (each or np.inf))

    return max(of_group(inputs[own > 0]) for own in means.T)
