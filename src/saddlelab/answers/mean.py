"""A running estimate of the field at a point that moves, with its covariance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_ANSWERS = 400  # fewer cannot show that their tails are light
_FOR_A_QUANTILE = 501
_TAIL, _TAIL_SHARE = 200, 20  # the largest deviations that are kept: so many, or one in so many


class Mean(NamedTuple):
    """It has no bias on a curved field, since each move's change of the field is measured."""

    value: Tensor
    covariance: Tensor  # of `value`
    weight: float  # the number of fresh answers that it is worth
    answers: int
    largest: Tensor  # deviations of single answers, as `[at most _TAIL, n]`, in falling order

    @staticmethod
    def empty(size: int) -> Mean:
        zeros = torch.zeros(size, size, dtype=torch.float64)
        return Mean(zeros[0], zeros, 0.0, 0, zeros[:0])

    def with_answers(self, answers: Tensor) -> Mean:
        count = len(answers)
        share = count / (self.weight + count)
        deviations = _deviations(answers)
        if len(self.largest) == _TAIL:
            deviations = deviations[(deviations > self.largest[-1]).any(1)]
        deviations = torch.cat([self.largest, deviations])
        return Mean(
            self.value.lerp(answers.mean(0), share),
            (1 - share) ** 2 * self.covariance + share**2 * covariance_of_mean(answers),
            self.weight + count,
            self.answers + count,
            deviations.topk(min(_TAIL, len(deviations)), 0).values,
        )

    def moved(self, changes: Tensor, cost: float) -> Mean:
        """By these changes on single samples, which add the share `cost` to its variance."""
        value, more = self.value + changes.mean(0), covariance_of_mean(changes)
        weight = self.weight / (1 + cost)
        return self._replace(value=value, covariance=self.covariance + more, weight=weight)

    @property
    def has_light_tails(self) -> bool:
        """Whether Hill's index is two standard errors above 2, where variances become infinite."""
        if self.answers < LEAST_ANSWERS:
            return False
        tail = self.largest[: min(_TAIL, self.answers // _TAIL_SHARE)]
        tail = tail[:, tail[0] > 0]
        inverse = (tail[:-1] / tail[-1]).log().mean(0)
        return bool((inverse < (1 - 2 / len(tail) ** 0.5) / 2).all())


def _deviations(answers: Tensor) -> Tensor:
    """In units of the usual one, since the noise may change from point to point."""
    deviations = (answers - answers[:_FOR_A_QUANTILE].median(0).values).abs_()
    usual = deviations[:_FOR_A_QUANTILE].quantile(0.9, 0, interpolation="higher")
    if not usual.all():  # rare events
        of_events = deviations.sum(0) / deviations.count_nonzero(0)
        usual = torch.where(usual > 0, usual, of_events.nan_to_num(1.0))
    return deviations.div_(usual)


def covariance_of_mean(rows: Tensor) -> Tensor:
    centred = rows - rows.mean(0)
    return centred.T @ centred / (len(rows) * (len(rows) - 1))
