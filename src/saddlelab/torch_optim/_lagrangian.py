"""`Lagrangian`: training under constraints, with no rate to set."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from saddlelab.core.errors import InputError
from saddlelab.torch_optim._base import check_format
from saddlelab.torch_optim._multipliers import Dense, Indexed
from saddlelab.torch_optim._probe import Probe, are_finite, gradients_for, slopes
from saddlelab.torch_optim._ranks import gathered, pooled
from saddlelab.torch_optim._terms import Constraints, Term, terms_of

_FORMAT = 1
_MOST_CALLS = 256  # after so many the weights are standing still, and each call is a step
_STEPS_PER_GRADIENT = 50  # of a probe, once the first steps are over
_EARLY = 3  # until then, the next probe comes after this many times the steps so far
_REVIEW_STEPS = 200
_FROZEN = (
    "Lagrangian: is in eval() mode, so its multipliers stand still. To train, call its train()"
)
_SAMPLED = 251  # entries of each tensor of weights


class Lagrangian(nn.Module):
    """Turns a loss and its constraints into one number to differentiate, with no rate to set.

    `lagrangian(loss, inequalities=g, equalities=h)` seeks g ≤ 0 and h = 0. Each of the two is a
    tensor, a `Constraint`, or a dict of those by name. `parameters` are the weights that you train.

    The rule is optimistic dual ascent with two stepsizes. Each multiplier keeps a small step, and
    the weights are trained against a large one that looks ahead. The way that those steps are
    sized is saddlelab's own heuristic, and no theorem covers it.

    In `eval()` mode and under `torch.no_grad()`, a call changes nothing.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__()
        if isinstance(parameters, Tensor | nn.Module):
            parameters = [parameters] if isinstance(parameters, Tensor) else parameters.parameters()
        self._weights = list(parameters)  # in a list, so that they are not this module's own
        if not self._weights or not all(isinstance(own, Tensor) for own in self._weights):
            raise InputError(
                "Lagrangian: needs the tensors that you train, as from a fresh model.parameters(). "
                f"It was given {'other things' if self._weights else 'none'}"
            )
        self._groups: dict[str, Any] = {}
        self._clock: dict[str, Any] = {"steps": 0, "calls": 0, "checksum": 0, "force": 0.0}
        self._warned: set[str] = set()
        self.register_state_dict_post_hook(_save)
        self.register_load_state_dict_pre_hook(_load)

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """By name. Constraints that have none are under `"inequalities"` and `"equalities"`."""
        return {name: own.state["multiplier"].clone() for name, own in self._groups.items()}

    @property
    def violations(self) -> dict[str, Tensor]:
        """By name: max(g, 0) or |h|, in the latest step that saw each. NaN if none has."""
        return {name: own.violations(own.latest()) for name, own in self._groups.items()}

    @torch.compiler.disable
    def forward(
        self,
        loss: Tensor,
        inequalities: Constraints | None = None,
        equalities: Constraints | None = None,
    ) -> Tensor:
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError("Lagrangian: the loss must be a tensor of one number")
        terms = terms_of(inequalities, equalities)
        if not (self.training and torch.is_grad_enabled() and terms):
            total = loss + sum(_weighted(term, self._kept(term)) for term in terms)
            if terms and total.requires_grad:
                total.register_hook(lambda _: self._warn_once("", _FROZEN))
            return total
        for term in terms:
            self._check(term)
        with _without_autocast(loss.device.type):
            return self._train(loss, terms)

    def _check(self, term: Term) -> None:
        """Before anything changes."""
        if not term.smooth.requires_grad and term.known.any():
            raise InputError(
                f"{term.name}: has no gradient. For a count or a rate, give "
                "Constraint(value, surrogate=…). For a group that is absent, give NaN"
            )
        if not (group := self._groups.get(term.name)):
            return
        if (group.equality, isinstance(group, Dense)) != (term.equality, term.index is None):
            raise InputError(f"{term.name}: was another kind of constraint in an earlier call")
        if term.index is None and term.value.shape != (shape := group.state["value"].shape):
            raise InputError(
                f"{term.name}: has the shape {[*term.value.shape]}, but had {[*shape]}. Give NaN "
                "for a group that is absent, and Constraint(value, index=…) for a batch's examples"
            )

    def _kept(self, term: Term) -> Tensor:
        if not (group := self._groups.get(term.name)):
            return torch.zeros_like(term.value)
        kept = group.state["multiplier"].to(term.value)
        if term.index is None:
            return kept if kept.shape == term.value.shape else torch.zeros_like(term.value)
        return nn.functional.pad(kept, (0, 1))[term.index.clamp(max=len(kept))]

    def _train(self, loss: Tensor, terms: Sequence[Term]) -> Tensor:
        weights = [own for own in self._weights if own.requires_grad]
        stepped = self._tick(weights)
        probe = self._probe(loss, weights, terms)
        penalty = reduce(torch.add, [_weighted(term, self._leading(term, probe)) for term in terms])
        if stepped and self._clock["steps"] % _REVIEW_STEPS == 0:
            self._review()
        unknown = [term.name for term in terms if not term.known.all()]
        doubtful = unknown or (probe and probe.met_nan)
        if doubtful and loss.isfinite() and not are_finite(slopes(penalty, weights)):
            warnings.warn(
                f"{[*unknown, 'a constraint'][0]}: its NaN would reach the weights, so this batch "
                "trains on the loss alone. For an empty group, divide by count.clamp(min=1), and "
                "then mark the result with .where(count > 0, torch.nan)",
                stacklevel=2,
            )
            return loss
        return loss + penalty

    def _probe(self, loss: Tensor, weights: list[Tensor], terms: Sequence[Term]) -> Probe | None:
        """None unless one is due."""
        clock, groups = self._clock, [*map(self._group, terms)]
        if all(group.probe_at > clock["steps"] for group in groups):
            return None
        probe = Probe(loss.sum(), weights, terms[0].value, clock["force"])
        clock["force"] = max(clock["force"], _agreed(probe.force).item())
        wait = min(_EARLY * clock["steps"], _STEPS_PER_GRADIENT * gradients_for(terms))
        for group in groups:
            group.probe_at = clock["steps"] + wait
        return probe

    def _tick(self, weights: Sequence[Tensor]) -> bool:
        """Whether a new step begins. Calls at the same weights are one, as under accumulation."""
        clock, checksum = self._clock, _checksum(weights)
        same = clock["steps"] and checksum == clock["checksum"]
        clock |= {"calls": clock["calls"] + 1 if same else 0, "checksum": checksum}
        if 0 < clock["calls"] < _MOST_CALLS:
            return False
        clock["steps"] += 1
        for group in self._groups.values():
            if clock["calls"] == _MOST_CALLS:  # a probe finds out if the weights were replaced
                group.probe_at = 0
            if isinstance(group, Dense):
                group.end_step()
        return True

    def _group(self, term: Term) -> Any:
        if term.name not in self._groups:
            kind = Dense if term.index is None else Indexed
            self._groups[term.name] = kind.fresh(term.equality, term.value)
        group = self._groups[term.name]
        kept = group.state["unit"]
        if (kept.device, kept.dtype) != (term.value.device, term.value.dtype):
            group.state = {name: own.to(term.value) for name, own in group.state.items()}
        return group

    def _leading(self, term: Term, probe: Probe | None) -> Tensor:
        group, steps = self._groups[term.name], self._clock["steps"]
        if term.index is None:
            ratio = group.observe(*pooled(term.value, term.known))
            if probe:
                group.measure(_agreed(probe.each(term, group.spread(), steps)))
            return group.step(ratio)
        index, values = gathered(term.index[term.known]), gathered(term.value[term.known])
        index, place, counts = index.unique(return_inverse=True, return_counts=True)
        group.reach(index)
        if probe:
            active = (self._kept(term) != 0) | (group.violations(term.value) > 0)
            group.measure(_agreed(probe.shared(term, active & term.known, steps)))
        leading = group.step(
            index, values.new_zeros(len(index)).index_add(0, place, values) / counts
        )
        return nn.functional.pad(leading, (0, 1))[torch.searchsorted(index, term.index)]

    def _review(self) -> None:
        for name, group in self._groups.items():
            stuck, violations = group.stuck(), self.violations[name]
            if stuck.any():
                violations = violations.where(stuck, 0)
                worst = [int(at) for at in torch.unravel_index(violations.argmax(), stuck.shape)]
                self._warn_once(
                    name,
                    f"{name}{worst or ''}: this bound looks impossible. Its violation stays near "
                    f"{violations.max():.3g}, though its multiplier far outweighs the loss",
                )
            elif not group.state["unit"].any() and not (violations == 0).all():
                why = "it has never had a finite value and a finite gradient"
                self._warn_once(name, f"{name}: this bound is not being enforced, since {why}")

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            warnings.warn(message, stacklevel=2)


def _without_autocast(device: str) -> AbstractContextManager[Any]:
    """A device that has no mixed precision refuses even to turn it off."""
    mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if mixed else nullcontext()


@torch.no_grad()
def _checksum(weights: Sequence[Tensor]) -> int:
    """Of a sample, since reading every weight would slow a step down."""
    parts = [own.flatten()[:: own.numel() // _SAMPLED | 1].to(weights[0].device) for own in weights]
    sample = torch.cat(parts)
    sample = sample.abs() if sample.is_complex() else sample
    return int(sample.float().view(torch.int32).sum())


def _agreed(unit: Tensor) -> Tensor:
    return pooled(unit, unit.isfinite())[0]


def _weighted(term: Term, multipliers: Tensor) -> Tensor:
    """Examples are averaged, as in a loss, so that the batch's size does not matter."""
    total = (multipliers * term.smooth.where(term.known, 0)).sum()
    return total if term.index is None else total / max(1, len(term.index))


def _save(self: Lagrangian, saved: dict[str, Any], prefix: str, _: Any) -> None:
    """As a flat dict of tensors, which any checkpoint format can hold."""
    numbers = {"format_version": _FORMAT} | self._clock
    for key, number in numbers.items():
        dtype = torch.float64 if isinstance(number, float) else torch.int64
        saved[f"{prefix}{key}"] = torch.tensor(number, dtype=dtype)
    for name, group in self._groups.items():
        state = group.state | {
            key: torch.tensor(getattr(group, key)) for key in ("equality", "probe_at")
        }
        saved |= {f"{prefix}{name}/{key}": own.clone() for key, own in state.items()}


def _load(self: Lagrangian, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
    own = {key.removeprefix(prefix): saved.pop(key) for key in [*saved] if key.startswith(prefix)}
    if not own:
        _, _, missing, *_ = rest  # so that `strict=False` can load a model's weights without it
        missing.append(f"{prefix}format_version")
        return
    version = own.pop("format_version", None)
    check_format(
        {"format_version": None if version is None else int(version)}, "Lagrangian", _FORMAT
    )
    self._clock = {key: own.pop(key).item() for key in self._clock}
    states: dict[str, dict[str, Tensor]] = {}
    for key, value in own.items():
        name, _, part = key.rpartition("/")
        states.setdefault(name, {})[part] = value.clone()
    self._groups = {}
    for name, state in states.items():
        kind = Dense if "peak" in state else Indexed
        self._groups[name] = kind(bool(state.pop("equality")), state, int(state.pop("probe_at")))
