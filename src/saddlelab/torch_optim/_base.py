"""What the four optimizers share: checked settings, state, checkpoints and the field."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from saddlelab.core.errors import InputError, check_number
from saddlelab.torch_optim._constraints import Constraint, checked_constraint
from saddlelab.torch_optim._tensors import batches, foreach, gradients

_FORMAT = 2
Group = dict[str, Any]
State = dict[str, Any]


def check_format(saved: dict[str, Any], reader: str, newest: int) -> None:
    version = saved.get("format_version")
    if version is None:
        raise InputError(f"state_dict: has no format_version, so {reader} did not save it")
    if version not in range(1, newest + 1):
        raise InputError(
            f"state_dict: has format version {version}, and this saddlelab reads up to version "
            f"{newest}. Upgrade saddlelab"
        )


def check_setting(key: str, value: object, **limits: Any) -> None:
    """A setting is a number, by default of at least 0, or a tensor that holds one."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    check_number(key, value, at_least=None if "above" in limits else 0, **limits)


def own_copy(setting: float | Tensor) -> float | Tensor:
    """Schedulers change a tensor in place."""
    return setting.clone() if isinstance(setting, Tensor) else setting


class TwoStepsizes(Optimizer):
    """An optimizer with an update step `lr` and an exploration step `explore_lr`.

    A parameter's state has the same keys at every step, and a group gains no key for a feature
    that it does not use: torch.distributed.checkpoint loads just the keys of a new optimizer.
    """

    _method: ClassVar[str]  # names the method in checkpoints, whatever a subclass is called
    _direction_settings: Mapping[str, Any] = {}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        explore_lr: float | Tensor | None = None,
        *,
        weight_decay: float = 0.0,
        maximize: bool = False,
        constraint: Constraint | None = None,
        one_gradient: bool = False,
    ) -> None:
        settings = {"lr": lr, "explore_lr": explore_lr, "weight_decay": weight_decay}
        settings |= {**self._direction_settings, "maximize": maximize}
        if constraint is not None:
            settings["constraint"] = constraint  # type: ignore[assignment]
        self._check_settings(settings)
        super().__init__(params, settings)
        if one_gradient not in (True, False):
            raise InputError(f"one_gradient: must be True or False, not {one_gradient!r}")
        if any(g.get("one_gradient", one_gradient) != one_gradient for g in self.param_groups):
            raise InputError("one_gradient: must be given to the optimizer, not to a group")
        self._choose_form(one_gradient)

    def _choose_form(self, one_gradient: bool) -> None:
        """Only a rule that needs two gradients has a choice."""

    def _check_settings(self, group: Group) -> None:
        for key in ("lr", "weight_decay"):
            check_setting(key, group[key])
        if group["explore_lr"] is not None:
            check_setting("explore_lr", group["explore_lr"])
        if group["maximize"] not in (True, False):
            raise InputError(f"maximize: must be True or False, not {group['maximize']!r}")

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()  # torch has completed it; it stays out if it is refused
        self._check_settings(group)
        if group.get("constraint") is not None:
            group["constraint"] = checked_constraint(group["constraint"], group["params"])
        if group["explore_lr"] is None or group["explore_lr"] is group["lr"]:
            group["explore_lr"] = own_copy(group["lr"])
        # Kept in the groups, because checkpoint tools drop a state_dict's other top-level keys.
        group.update(format_version=_FORMAT, method=self._method)
        self.param_groups.append(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        received: list[Any] = []

        def check(_: Optimizer, saved: dict[str, Any]) -> None:
            self._check_saved(saved)
            received.extend([saved, self.param_groups])

        # As hooks, so that the user's own can adapt what is loaded, and then see the result.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(
                lambda _: self._after_loading(*received), prepend=True
            ),
        ):
            super().load_state_dict(state_dict)

    def _check_saved(self, saved: dict[str, Any]) -> None:
        if "param_groups" not in saved:
            raise InputError("state_dict: has no param_groups, so it is not an optimizer's")
        for group in saved["param_groups"]:
            check_format(group, self._method, _FORMAT)
            if group["method"] != self._method:
                raise InputError(f"state_dict: was saved by {group['method']}, not {self._method}")

    def _after_loading(self, saved: dict[str, Any], former_groups: list[Group]) -> None:
        for group, former in zip(self.param_groups, former_groups, strict=True):
            if former.get("constraint") and not group.get("constraint"):
                group["constraint"] = former["constraint"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            group["format_version"] = _FORMAT

    def _params(self) -> list[Tensor]:
        return list(dict.fromkeys(p for group in self.param_groups for p in group["params"]))

    def _allocate(self, param: Tensor, state: State) -> None:
        """Add what the state lacks, with values that say that no step has been made."""

    def _allocate_if_probed(self) -> bool:
        """Whether this step() is how torch.distributed.checkpoint asks for a new optimizer's state.

        That call has zeros for all gradients and every lr. It must not count as a step.
        """
        if any(self.state.values()) or any(group["lr"] for group in self.param_groups):
            return False
        found = gradients(self._params())
        if not found or any(gradient.count_nonzero() for gradient in found):
            return False
        self._prepare()
        return True

    def _prepare(self) -> None:
        """Called before anything moves, so that a refusal leaves no half-made step."""
        for number, group in enumerate(self.param_groups):
            for index, param in enumerate(group["params"]):
                if param.grad is None:
                    continue
                if param.grad.layout != torch.strided:
                    names = group.get("param_names")
                    name = names[index] if names else f"parameter {index} of group {number}"
                    raise InputError(
                        f"{name}: {self._method} does not support sparse gradients. "
                        "Make the layer dense, as with sparse=False"
                    )
                self._allocate(param, self.state[param])

    def _with_gradients(self) -> Iterator[tuple[Group, list[Tensor]]]:
        for group in self.param_groups:
            # A tied weight that is listed twice moves once.
            for params in batches(p for p in dict.fromkeys(group["params"]) if p.grad is not None):
                yield group, params

    def _direction(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        """The field V, as tensors that must not be changed and a sign to multiply them by.

        With the sign apart, a maximizing player needs no negated copy of its gradients.
        """
        sign = -1.0 if group["maximize"] else 1.0
        field = gradients(params)
        if decay := float(group["weight_decay"]):
            field = list(foreach.add(field, params, alpha=sign * decay))
        return field, sign
