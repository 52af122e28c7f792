"""Shares what each process of a distributed run has seen, so that their multipliers agree."""

import torch
from torch import Tensor, distributed


def _count() -> int:
    return (
        distributed.get_world_size()
        if distributed.is_available() and distributed.is_initialized()
        else 1
    )


def pooled(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the known values over all processes, or else 0, and how many there were."""
    values, counts = values.where(known, 0), known.to(values.dtype)
    if _count() == 1:
        return values, counts
    distributed.all_reduce(both := torch.stack([values, counts]))
    return both[0] / both[1].clamp(min=1), both[1]


def gathered(own: Tensor) -> Tensor:
    """Every process's vector, end to end."""
    if _count() == 1:
        return own
    length = torch.tensor([len(own)], device=own.device)
    distributed.all_gather(lengths := [length.clone() for _ in range(_count())], length)
    padded = torch.nn.functional.pad(own, (0, max(map(int, lengths)) - len(own)))
    distributed.all_gather(parts := [padded.clone() for _ in lengths], padded)
    return torch.cat([part[: int(size)] for part, size in zip(parts, lengths, strict=True)])
