"""Measures the multiplier at which a constraint would pull on the weights as hard as the loss."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, first_line
from saddlelab.torch_optim._terms import Term

_ONE_BY_ONE = 16  # in a larger tensor, one gradient serves all the entries
_SCALES = (1, 2.0**-14, 2.0**14, 2.0**-28, 2.0**28)  # in turn, until float16 holds a gradient
_SETTLED = 0.03  # a loss that has settled still counts with this share of its largest pull
_APART = 0.01  # the loss's pull counts this much where the constraint's lies in other weights
_FLATTEST = 0.1  # a slope counts as at least this times the value, over the length of the weights


def slopes(value: Tensor, parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """The size of each entry of its gradient. It leaves the graph and every `.grad` as they are."""
    if not value.requires_grad:
        return [None] * len(parameters)
    for scale in _SCALES:
        parts = [
            None if part is None else part.to_dense().flatten().abs().to(_precise(part))
            for part in _gradient(value, parameters, scale)
        ]
        if scale == 1:
            unscaled = parts
        if 0 < sum(float(part.sum()) for part in parts if part is not None) < math.inf:
            return [part if part is None or scale == 1 else part / scale for part in parts]
    return unscaled


def are_finite(parts: Sequence[Tensor | None]) -> bool:
    return all(part.sum().isfinite() for part in parts if part is not None)


def _precise(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.real.dtype, torch.float32)


def _gradient(value: Tensor, parameters: Sequence[Tensor], scale: float) -> Sequence[Tensor | None]:
    try:
        return torch.autograd.grad(scale * value, parameters, retain_graph=True, allow_unused=True)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise InputError(
            f"Lagrangian: cannot take a gradient of its own ({first_line(error)}). It needs "
            "torch.autograd.grad(…, retain_graph=True) to work on your model"
        ) from error


def gradients_for(terms: Sequence[Term]) -> int:
    """How many a probe takes."""
    counts = [term.value.numel() if term.index is None else 1 for term in terms]
    return 1 + sum(count if count <= _ONE_BY_ONE else 1 for count in counts)


class Probe:
    """`largest` is the loss's largest pull so far."""

    def __init__(
        self, loss: Tensor, parameters: Sequence[Tensor], like: Tensor, largest: float
    ) -> None:
        self._parameters, self._like, self.met_nan = parameters, like, False
        self._length = self._norm([own.detach() for own in parameters]).clamp(min=1)
        self._of_the_loss = self._pull(loss)
        self.force = self._norm(self._of_the_loss).maximum(self._least_slope(loss))
        force = self.force.clamp(min=_SETTLED * largest)
        self._force = force.where(force != 0, 1 / _APART)  # a loss that is flat at 0 has no scale

    def each(self, term: Term, spread: Tensor, seed: int) -> Tensor:
        """A unit for each entry, or NaN. They are smaller the more entries pull together."""
        if 0 < (count := term.value.numel()) <= _ONE_BY_ONE:
            entries = zip(term.smooth.flatten(), term.value.flatten(), strict=True)
            units = torch.stack([self._unit(*entry) for entry in entries]).view_as(term.value)
            return units.where(term.known, torch.nan) / count**0.5
        # Each entry's slope is taken to be in proportion to the spread of its values.
        weights = (1 / spread).where(term.known & (spread > 0), 0)
        return self._together(term, weights, seed) * weights

    def shared(self, term: Term, active: Tensor, seed: int) -> Tensor:
        """One unit for the examples of a batch, from those whose constraints bind, if any do."""
        chosen = active if active.any() else term.known
        return self._together(term, chosen.to(term.value) / max(1, len(chosen)), seed)

    def _together(self, term: Term, weights: Tensor, seed: int) -> Tensor:
        """With random signs, the gradients do not cancel each other."""
        signed = weights * _signs(weights, seed)
        value, smooth = (signed * own.where(term.known, 0) for own in (term.value, term.smooth))
        return self._unit(smooth.sum(), value.norm())

    def _unit(self, constraint: Tensor, value: Tensor) -> Tensor:
        """`constraint` has the gradient, and `value` the size."""
        pull = self._pull(constraint)
        if constraint.requires_grad and all(part is None for part in pull):
            raise InputError(
                "Lagrangian: a constraint does not depend on any of the parameters that it was "
                "given. Give it all the weights that you train, and make it again "
                "if you replace them"
            )
        slope = self._norm(pull).hypot(self._least_slope(value))
        pairs = zip(pull, self._of_the_loss, strict=True)
        shared = [own @ other for own, other in pairs if own is not None and other is not None]
        return (sum(part.to(self._like) for part in shared) / slope + _APART * self._force) / slope

    def _pull(self, value: Tensor) -> list[Tensor | None]:
        parts = slopes(value, self._parameters)
        self.met_nan |= not are_finite(parts)
        return [None if part is None else part.to(self._like.dtype) for part in parts]

    def _least_slope(self, value: Tensor) -> Tensor:
        return _FLATTEST * value.detach().to(self._like).abs() / self._length

    def _norm(self, parts: Sequence[Tensor | None]) -> Tensor:
        norms = [part.norm().to(self._like) for part in parts if part is not None]
        return torch.stack([self._like.new_zeros(()), *norms]).norm()


def _signs(like: Tensor, seed: int) -> Tensor:
    """From a generator of their own, so that the user's random numbers stay as they were."""
    drawn = torch.randint(
        2, like.shape, generator=torch.Generator().manual_seed(seed), device="cpu"
    )
    return (2 * drawn - 1).to(like)
