"""Trading memory between a parameter and its spare buffer, which is faster than a copy."""

import torch
from torch import Tensor

from saddlelab.private_names import find

_use_count = find("torch:_C._storage_Use_Count") if find("torch:UntypedStorage._cdata") else None


def trade_memory(param: Tensor, spare: Tensor) -> bool:
    """Exchange the two tensors' memory, unless a view or another process would be left behind."""
    if _use_count is None or type(param) not in (Tensor, torch.nn.Parameter):
        return False
    if (param.dtype, param.device, param.stride()) != (spare.dtype, spare.device, spare.stride()):
        return False
    storage = param.untyped_storage()
    # The parameter is one user, and `storage` is the other.
    if _use_count(storage._cdata) > 2 or storage.is_shared():
        return False
    param.data, spare.data = spare.data, param.data
    return True
