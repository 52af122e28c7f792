"""The C text under construction: buffers, constants and loop nests."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import Refusal

# Enough independent sums to hide the latency of a fused multiply-add, within 16 registers.
_ACCUMULATORS = 10
_LARGE_MATRIX = 100


@dataclass(frozen=True)
class View:
    """Strided access to a C array. `access` turns an index into an expression.

    `layout` holds each element's index, so NumPy does the slicing and broadcasting.
    """

    access: str
    layout: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> View:
        return View(self.access, np.asarray(change(self.layout)))

    def broadcast(self, shape: Sequence[int]) -> View:
        return self.rearranged(lambda layout: np.broadcast_to(layout, shape))

    def at(self, index: Sequence[str]) -> str:
        terms = [str(self.layout.flat[0])]
        for position, size, stride in zip(index, self.shape, self.layout.strides, strict=True):
            if size > 1 and stride:
                terms.append(f"({position})*{stride // self.layout.itemsize}")
        return self.access.format("+".join(terms))


def dense(access: str, shape: Sequence[int], first: int = 0) -> View:
    return View(access, np.arange(first, first + math.prod(shape)).reshape(shape))


class Program:
    """Computes on one tile: `depth` vectors of trajectories, along the axis of the seeds."""

    def __init__(self, depth: int, dtype: torch.dtype) -> None:
        self.depth, self.batch, self.dtype = depth, (1, depth), dtype
        self.reads_matrices = False  # whether it multiplies by a large constant one
        self.lines: list[str] = []
        self.declarations: list[str] = []
        self.constants: list[Tensor] = []
        self.vectors = 0  # how many are declared, which bounds the stack
        self._constant_count = 0
        self._seen: dict[tuple, tuple[Tensor, Tensor, View]] = {}

    def buffer(self, shape: Sequence[int]) -> View:
        name = f"b{len(self.declarations)}"
        self.declarations.append(f"vec {name}[{max(1, math.prod(shape))}];")
        self.vectors += math.prod(shape)
        return dense(name + "[{}]", shape)

    def constant(self, value: Tensor | float) -> View:
        """Numbers stay out of the text, so one compiled kernel serves all their values."""
        tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        if tensor.ndim == 2 and not tensor.is_contiguous() and tensor.T.is_contiguous():
            # A matrix and its transpose share their numbers, and so their place in the cache.
            return self.constant(tensor.T).rearranged(np.transpose)
        key = (tensor.data_ptr(), tensor.shape, tensor.stride())
        # A copy, as the code under trace may change its tensor between two uses.
        numbers = tensor.detach().reshape(-1).to(torch.float64, copy=True)
        if key not in self._seen or not numbers.equal(self._seen[key][1]):
            view = dense("constants[{}]", tensor.shape, self._constant_count)
            self._seen[key] = tensor, numbers, view
            self.constants.append(numbers)
            self._constant_count += tensor.numel()
        return self._seen[key][2]

    @contextmanager
    def loops(self, shape: Sequence[int], prefix: str = "i") -> Iterator[list[str]]:
        names = [f"{prefix}{axis}" if size != 1 else "0" for axis, size in enumerate(shape)]
        for name, size in zip(names, shape, strict=True):
            if size != 1:
                self.lines.append(f"for (int {name} = 0; {name} < {size}; {name}++)")
        self.lines.append("{")
        yield names
        self.lines.append("}")

    def assign(self, target: View, formula: str, operands: Sequence[View]) -> None:
        with self.loops(target.shape) as index:
            value = evaluate(formula, operands, target.shape, index)
            self.lines.append(f"{target.at(index)} = SPREAD({value});")

    def sum_last(self, formula: str, operands: Sequence[View], shape: Sequence[int]) -> View:
        result = self.buffer((*shape[:-1], 1))
        with self.loops(shape[:-1]) as index:
            self.lines.append("vec total = {0};")
            with self.loops(shape[-1:], "k") as inner:
                self.lines.append(f"total += {evaluate(formula, operands, shape, index + inner)};")
            self.lines.append(f"{result.at([*index, '0'])} = total;")
        return result

    def matmul(self, left: View, right: View) -> View:
        if min(len(left.shape), len(right.shape)) < 2 or left.shape[-1] != right.shape[-2]:
            raise Refusal("a product that is not of two matrices")
        self.reads_matrices |= len(right.shape) == 2 and right.layout.size >= _LARGE_MATRIX
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        left, right = (view.broadcast(batch + view.shape[-2:]) for view in (left, right))
        rows, columns = left.shape[-2], right.shape[-1]
        result = self.buffer((*batch, rows, columns))
        height = min(rows, 2)
        with self.loops(batch) as outer:
            for row_tiles, column_tiles in itertools.product(
                _tiles(rows, height), _tiles(columns, _ACCUMULATORS // height)
            ):
                self._multiply_tiles(result, left, right, outer, row_tiles, column_tiles)
        return result

    def _multiply_tiles(
        self, result: View, left: View, right: View, outer: list[str], rows: range, columns: range
    ) -> None:
        """Each tile of the result stays in registers for the whole of its sum."""
        with self.loops((len(rows), len(columns)), "j") as (row_tile, column_tile):
            cells = {
                f"s{r}_{c}": (
                    f"{rows.start + r}+{row_tile}*{rows.step}",
                    f"{columns.start + c}+{column_tile}*{columns.step}",
                )
                for r in range(rows.step)
                for c in range(columns.step)
            }
            self.lines += [f"vec {cell} = {{0}};" for cell in cells]
            with self.loops(left.shape[-1:], "k") as (k,):
                for cell, (row, column) in cells.items():
                    product = f"{left.at([*outer, row, k])} * {right.at([*outer, k, column])}"
                    self.lines.append(f"{cell} += {product};")
            self.lines += [f"{result.at([*outer, *at])} = {cell};" for cell, at in cells.items()]


def evaluate(
    formula: str, operands: Sequence[View], shape: Sequence[int], index: Sequence[str]
) -> str:
    return formula.format(*(view.broadcast(shape).at(index) for view in operands))


def _tiles(length: int, size: int) -> list[range]:
    """Whole tiles, and then the remainder as one smaller tile."""
    whole = length - length % size
    return [t for t in (range(0, whole, size), range(whole, length, length % size or 1)) if t]
