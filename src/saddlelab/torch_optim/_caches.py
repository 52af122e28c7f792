"""Copies of the weights that torch keeps, and that would hide a move from the next forward pass."""

import gc
from collections.abc import Iterable

import torch
from torch import Tensor


def forget_copies(params: Iterable[Tensor]) -> None:
    """For a move that follows a forward pass with no backward pass, as around an evaluation."""
    torch.clear_autocast_cache()
    if not any(hasattr(param, "device_mesh") for param in params):
        return
    from torch.distributed.fsdp import FSDPModule

    # FSDP2's root keeps its gathered weights until a backward pass. A parameter does not know
    # its module, and a trainer that calls eval() and train() itself gives the user no say.
    for found in gc.get_objects():
        if issubclass(type(found), FSDPModule):
            found.reshard()
