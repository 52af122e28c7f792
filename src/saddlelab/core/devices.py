"""Moves the tensors that an object holds to a run's device and dtype."""

import copy
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn


def moved(value: Any, device: torch.device, dtype: torch.dtype, _within: tuple = ()) -> Any:
    """`value` itself if nothing in it has to move. An object may see to that in `on_device`."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else value.dtype)
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).to(device, dtype)
    if hasattr(type(value), "on_device"):
        return value.on_device(device, dtype)
    if isinstance(value, dict | list | tuple):
        members = value if isinstance(value, dict) else dict(enumerate(value))
    else:
        plain = callable(value) or isinstance(value, ModuleType) or not hasattr(value, "__dict__")
        members = {} if plain or id(value) in _within else vars(value)
    after = {k: moved(v, device, dtype, (*_within, id(value))) for k, v in members.items()}
    if all(after[key] is member for key, member in members.items()):
        return value
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(after.values())
    other = copy.copy(value)
    (other if isinstance(other, dict) else vars(other)).update(after)
    return other
