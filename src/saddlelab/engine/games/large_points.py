"""Puts the sums and products of very large points in huge pages.

The system hands out each such tensor afresh, and in small pages that takes five times as long as
the arithmetic. NumPy asks for huge ones, and torch does not. The last one freed is used again.
"""

import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

LEAST_BYTES = 2**25  # the C library reuses smaller blocks
_LINE = 64  # bytes; torch aligns its own tensors so, and its kernels are quicker for it
_BINARY: dict[str, Any] = {"add": torch.add, "sub": torch.sub, "mul": torch.mul, "div": torch.div}


class HugePages(TorchFunctionMode):
    def __init__(self, points: Tensor) -> None:
        self.shape, self._dtype = points.shape, points.dtype
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _BINARY and not kwargs and len(args) == 2 and all(map(self._is_plain, args)):
            shapes = [tensor.shape for tensor in args]
            if self.shape in shapes and np.broadcast_shapes(*shapes) == self.shape:
                return _BINARY[name](*args, out=self._empty(self.shape))
        elif func is torch.cat and not kwargs and self._make_a_point(args[0]):
            return torch.cat(args[0], out=self._empty(self.shape[-1:]))
        return func(*args, **kwargs or {})

    def _make_a_point(self, parts: Sequence[Any]) -> bool:
        flat = all(self._is_plain(part) and part.ndim == 1 for part in parts)
        return flat and sum(map(len, parts)) == self.shape[-1]

    def _is_plain(self, value: Any) -> bool:
        plain = type(value) is Tensor and not value.requires_grad
        return plain and value.is_cpu and value.dtype == self._dtype

    def _empty(self, shape: torch.Size) -> Tensor:
        if self._spare and self._spare[0].size == shape.numel():
            block = self._spare.pop()
        else:
            block = np.empty(shape.numel() + _LINE, str(self._dtype).removeprefix("torch."))
            block = block[-block.ctypes.data % _LINE // block.itemsize :][: shape.numel()]
        lent = block.reshape(shape)  # it lives as long as any tensor on its memory
        weakref.finalize(lent, self._spare.append, block)
        return torch.from_numpy(lent)
