"""What the four optimizers share: checked settings, checkpoints and the direction of a move."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from saddlelab.errors import InputError, check_number
from saddlelab.private_names import torch_foreach

foreach = torch_foreach()

Group = dict[str, Any]

FORMAT_VERSION = 1

# Elements in one foreach call. A CPU batch stays in cache from one operation to the next;
# an accelerator wants few launches. Either way the limit also bounds the temporaries.
_CPU_BATCH = 2**16
_ACCELERATOR_BATCH = 2**25


def check_format(saved: dict[str, Any], reader: str) -> None:
    version = saved.get("format_version")
    if version is None:
        raise InputError(f"state_dict: has no format_version, so {reader} did not save it")
    if version != FORMAT_VERSION:
        raise InputError(
            f"state_dict: has format version {version}, and this saddlelab reads version "
            f"{FORMAT_VERSION}. Upgrade saddlelab"
        )


def batches(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """Split parameters into lists of one device and type, which foreach's fast path needs."""
    kinds = defaultdict(list)
    for param in params:
        kinds[param.device, param.dtype].append(param)
    for (device, _), alike in kinds.items():
        limit = _CPU_BATCH if device.type == "cpu" else _ACCELERATOR_BATCH
        batch: list[Tensor] = []
        size = 0
        for param in alike:
            if batch and size + param.numel() > limit:
                yield batch
                batch, size = [], 0
            batch.append(param)
            size += param.numel()
        yield batch


def gradients(params: list[Tensor]) -> list[Tensor]:
    return [param.grad for param in params if param.grad is not None]


class TwoStepsizes(Optimizer):
    """An optimizer with an update step `lr` and an exploration step `explore_lr`."""

    _method: ClassVar[str]  # names the method in checkpoints, whatever a subclass is called

    def __init__(self, params: ParamsT, **settings: Any) -> None:
        self._check_settings(settings)
        super().__init__(params, settings)

    def _check_settings(self, group: Group) -> None:
        for key in ("lr", "explore_lr", "weight_decay"):
            check_number(key, group[key], at_least=0)
        if not isinstance(group["maximize"], bool):
            raise InputError(f"maximize: must be True or False, not {group['maximize']!r}")

    def add_param_group(self, param_group: Group) -> None:
        self._check_settings(self.defaults | param_group)
        super().add_param_group(param_group)
        # Kept in the groups, because checkpoint tools drop a state_dict's other top-level keys.
        param_group.update(format_version=FORMAT_VERSION, method=self._method)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "param_groups" not in state_dict:
            raise InputError("state_dict: has no param_groups, so it is not an optimizer's")
        for group in state_dict["param_groups"]:
            check_format(group, self._method)
            if group["method"] != self._method:
                raise InputError(f"state_dict: was saved by {group['method']}, not {self._method}")
        super().load_state_dict(state_dict)

    def _check_gradients(self) -> None:
        """Called before anything moves, so that a refusal leaves no half-made step."""
        for number, group in enumerate(self.param_groups):
            for index, param in enumerate(group["params"]):
                if param.grad is None:
                    continue
                if param.grad.layout != torch.strided:
                    fault = "sparse gradients. Make the layer dense, as with sparse=False"
                elif param.grad.is_complex():
                    fault = "complex gradients. Store the parameter as torch.view_as_real gives it"
                else:
                    continue
                names = group.get("param_names")
                name = names[index] if names else f"parameter {index} of group {number}"
                raise InputError(f"{name}: {self._method} does not support {fault}")

    def _with_gradients(self) -> Iterator[tuple[Group, list[Tensor]]]:
        for group in self.param_groups:
            for params in batches([p for p in group["params"] if p.grad is not None]):
                yield group, params

    def _direction(self, group: Group, params: list[Tensor]) -> tuple[list[Tensor], float]:
        """The field V, as tensors that must not be changed and a sign to multiply them by.

        With the sign apart, a maximizing player needs no negated copy of its gradients.
        """
        sign = -1.0 if group["maximize"] else 1.0
        field = gradients(params)
        if group["weight_decay"]:
            field = list(foreach.add(field, params, alpha=sign * group["weight_decay"]))
        return field, sign
