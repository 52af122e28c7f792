"""A loop over steps, compiled from the tensor code of one step."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.backends.c.compiler import VECTOR_BYTES, compile_kernel
from saddlelab.backends.c.program import Program, View, dense
from saddlelab.backends.c.symbol import Symbol
from saddlelab.backends.refusals import TooLarge
from saddlelab.core.errors import Refusal
from saddlelab.engine.threads import run_in_parts

# Within these sizes a tile works from the core's own cache; beyond them BLAS does better.
_MAX_STACK_BYTES = 400_000
_MAX_CONSTANTS = 200_000
_WORK_FOR_THREADS = 100_000  # less is done before a thread has woken

Body = Callable[[list[Any], list[Any], list[Any]], Sequence[Any]]


class Kernel:
    """Repeats `carried = body(carried, fixed, per_step)` for every trajectory.

    Tensors are `[settings, seeds, ...]`, with 1 along an axis that is shared; those of
    `per_step` have the steps as their third axis. The ones given here only lend their shapes.
    """

    def __init__(
        self,
        body: Body,
        carried: Sequence[Tensor],
        fixed: Sequence[Tensor],
        per_step: Sequence[Tensor],
    ) -> None:
        everything = [*carried, *fixed, *per_step]
        self._dtype = carried[0].dtype
        if any(t.dtype != self._dtype or t.ndim < 2 or not t.is_cpu for t in everything):
            raise Refusal("state that is not a batch of the run's dtype on the CPU")
        self._settings, self._seeds = np.broadcast_shapes(*(t.shape[:2] for t in everything))
        self._lanes = VECTOR_BYTES // self._dtype.itemsize
        program = Program(1, self._dtype)
        source = self._trace(program, body, carried, fixed, per_step)
        if self._repays_pairing(program):
            program = Program(2, self._dtype)
            source = self._trace(program, body, carried, fixed, per_step)
        self._tile = self._lanes * program.depth
        self._constants = torch.cat([*program.constants, torch.zeros(1)]).to(self._dtype)
        self._work = program.vectors + len(self._constants)  # of a step, roughly
        too_deep = program.vectors * VECTOR_BYTES > _MAX_STACK_BYTES
        if too_deep or len(self._constants) > _MAX_CONSTANTS:
            raise TooLarge("a problem this large")
        self._function = compile_kernel(source)

    def _repays_pairing(self, program: Program) -> bool:
        """Two vectors a tile halve the loads of a matrix, which are what limits its product."""
        fits = 2 * program.vectors * VECTOR_BYTES <= _MAX_STACK_BYTES
        return fits and program.reads_matrices and self._settings % (2 * self._lanes) == 0

    def _trace(
        self,
        program: Program,
        body: Body,
        carried: Sequence[Tensor],
        fixed: Sequence[Tensor],
        per_step: Sequence[Tensor],
    ) -> str:
        held = [program.buffer((*program.batch, *t.shape[2:])) for t in (*carried, *fixed)]
        before = [f"gather({_name(v)}, rows[{i}], 0, {_width(v)});" for i, v in enumerate(held)]
        streamed = [self._stream(program, t, len(held) + i) for i, t in enumerate(per_step)]
        symbols = [Symbol(program, [view]) for view in held]
        results = body(symbols[: len(carried)], symbols[len(carried) :], streamed)

        # A new value may depend on any old one, so none is written back until all are known.
        updates = [
            (old, new.copied())
            for old, symbol, new in zip(held, symbols, results, strict=False)
            if new is not symbol
        ]
        for old, new in updates:
            program.assign(old, "{}", [new])

        inputs = len(held) + len(per_step)
        after = [
            f"scatter(rows[{inputs + i}], {_name(view)}, {_width(view)});"
            for i, view in enumerate(held[: len(carried)])
        ]
        count = inputs + len(carried)
        lanes = ", ".join(f"rows[{lane}][i]" for lane in range(self._lanes))
        return "\n".join(
            [
                f"typedef {'double' if self._dtype == torch.float64 else 'float'} real;",
                f"#define LANES {self._lanes}",
                f"#define DEPTH {program.depth}",
                f"#define GATHER(rows, i) ((vec){{{lanes}}})",
                Path(__file__).with_name("prelude.h").read_text(),
                "void advance(const strided *arrays, const real *restrict constants, int64_t steps,"
                " int64_t settings, int64_t total, int64_t first, int64_t last) {",
                *program.declarations,
                f"real *rows[{count}][DEPTH * LANES];",
                "for (int64_t tile = first; tile < last; tile++) {",
                f"for (int a = 0; a < {count}; a++)"
                " locate(rows[a], arrays[a], tile, settings, total);",
                *before,
                "for (int64_t step = 0; step < steps; step++) {",
                *program.lines,
                "}",
                *after,
                "}}",
            ]
        )

    def _stream(self, program: Program, tensor: Tensor, slot: int) -> Symbol:
        shape = (*program.batch, *tensor.shape[3:])
        offset = f"step * arrays[{slot}].step_stride"
        if tensor.shape[0] == 1 and self._settings % self._lanes == 0:
            # All lanes of a tile have one seed, so they read one row.
            program.lines.append(f"const real *restrict row{slot} = rows[{slot}][0] + {offset};")
            return Symbol(program, [dense(f"row{slot}[{{}}]", shape[2:]).broadcast(shape)])
        view = program.buffer(shape)
        program.lines.append(f"gather({_name(view)}, rows[{slot}], {offset}, {_width(view)});")
        return Symbol(program, [view])

    def __call__(
        self, carried: Sequence[Tensor], fixed: Sequence[Tensor], per_step: Sequence[Tensor]
    ) -> list[Tensor]:
        batch = (self._settings, self._seeds)
        results = [torch.empty(*batch, *t.shape[2:], dtype=self._dtype) for t in carried]
        tensors = [t.contiguous() for t in (*carried, *fixed)]
        tensors += [t if t[0, 0].is_contiguous() else t.contiguous() for t in per_step]
        tensors += results
        arrays = np.array([_describe(t) for t in tensors], dtype=np.int64)
        total = math.prod(batch)
        shared = (arrays.ctypes.data, self._constants.data_ptr(), per_step[0].shape[2], batch[0])
        tiles = math.ceil(total / self._tile)
        if tiles * per_step[0].shape[2] * self._work < _WORK_FOR_THREADS:
            self._function(*shared, total, 0, tiles)
        else:
            run_in_parts(lambda own: self._function(*shared, total, own.start, own.stop), tiles)
        return results


def _name(buffer: View) -> str:
    return buffer.access.partition("[")[0]


def _width(buffer: View) -> int:
    """How many numbers each trajectory has in it."""
    return math.prod(buffer.shape[2:])


def _describe(tensor: Tensor) -> list[int]:
    """The fields of C's `strided`."""
    strides = [s if n > 1 else 0 for n, s in zip(tensor.shape, tensor.stride(), strict=True)]
    return [tensor.data_ptr(), *[*strides, 0][:3]]
