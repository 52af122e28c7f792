"""Copies of the weights that torch keeps, and that would hide a move from the next forward pass."""

import gc
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from saddlelab.torch_optim._tensors import is_sharded


def forget_copies(params: Iterable[Tensor]) -> None:
    """For a move that follows a forward pass with no backward pass, as around an evaluation."""
    torch.clear_autocast_cache()
    if not any(map(is_sharded, params)):
        return
    from torch.distributed.fsdp import FSDPModule

    # FSDP2's root keeps its gathered weights until a backward pass. A parameter does not know
    # its module, and a trainer that calls eval() and train() itself gives the user no say.
    modules = [found for found in gc.get_objects() if issubclass(type(found), FSDPModule)]
    if not modules and gc.get_freeze_count():
        warnings.warn(
            "gc.freeze() hides the model from the optimizer. Under FSDP2, call model.reshard() "
            "after each evaluation, or the next gradient will be that of the evaluated point",
            stacklevel=2,
        )
    for module in modules:
        module.reshard()
