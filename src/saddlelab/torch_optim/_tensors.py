"""Lists of tensors, as torch's foreach operations want them, be they sharded or not."""

import gc
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from saddlelab.core.private_names import torch_foreach

foreach = torch_foreach()

# Elements in one foreach call. A CPU batch stays in cache from one operation to the next;
# an accelerator wants few launches. Either way the limit also bounds the temporaries.
_CPU_BATCH = 2**16
_ACCELERATOR_BATCH = 2**25


def batches(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """Split parameters into lists of one device, type and sharding."""
    kinds = defaultdict(list)
    for param in params:
        kinds[param.device, param.dtype, getattr(param, "device_mesh", None)].append(param)
    for (device, *_), alike in kinds.items():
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


def gradients(params: Iterable[Tensor]) -> list[Tensor]:
    return [param.grad for param in params if param.grad is not None]


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, without the slow import of that class."""
    return hasattr(tensor, "device_mesh")


def unsharded(tensor: Tensor) -> Tensor:
    """With all of its entries on every rank."""
    if not is_sharded(tensor):
        return tensor
    from torch.distributed.tensor import Replicate

    return tensor.redistribute(placements=[Replicate()] * tensor.device_mesh.ndim)  # type: ignore[attr-defined]


def copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    if is_sharded(targets[0]):  # sharded tensors have no foreach copy
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)
    else:
        foreach.copy_(targets, sources)


def as_real(tensors: list[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]


def assign_sum(
    targets: list[Tensor], bases: list[Tensor], steps: list[Tensor], size: float
) -> None:
    """target = base + size * step"""
    if targets[0].is_cpu and not is_sharded(targets[0]):
        # Here foreach is only a loop, and the time goes on passes over memory.
        for target, base, step in zip(targets, bases, steps, strict=True):
            torch.add(base, step, alpha=size, out=target)
    else:
        copy(targets, bases)
        foreach.add_(targets, steps, alpha=size)


def forget_copies(params: Iterable[Tensor]) -> None:
    """Torch's copies of the weights would hide a move that no backward pass has preceded."""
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
