"""A stand-in for a tensor, which writes C as the code under trace computes with it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from saddlelab.backends.c.program import Program, View
from saddlelab.core.errors import Refusal

# A longer formula is stored rather than pasted into each of its uses.
_MAX_FUSED_OPERANDS = 8
_OTHER_BATCH = (3, 5)  # a tile may have the shape (1, 1), which most indices leave as it is
_TWO_PRECISIONS = "arithmetic in another dtype than the run's"


def _operator(
    formula: str, operation: Callable[..., Any], *, cheap: bool = True, swapped: bool = False
) -> Callable[..., Symbol]:
    def apply(*operands: Any) -> Symbol:
        return _elementwise(formula, operation, operands[::-1] if swapped else operands, cheap)

    return apply


def _either(first: Any, second: Any) -> Tensor:
    return torch.where(torch.tensor([True]), first, second)


class Symbol:
    """An elementwise formula over views. It is stored in a buffer only when something needs that.

    Its shape begins with the program's `batch`, and the rest is one trajectory's. C holds every
    value as a real. `like` is a value of the type that Python has here: each operation is tried
    on those, so that torch itself says what a sum of truth values is, or a product with a mask.
    """

    def __init__(
        self, program: Program, views: Sequence[View], formula: str = "{}", like: Any = None
    ) -> None:
        self.program, self.views, self.formula = program, list(views), formula
        self.shape = np.broadcast_shapes(*(view.shape for view in views))
        self.like = torch.ones(1, dtype=program.dtype) if like is None else like
        self.rounded = False  # whether C may round a number that Python holds more exactly

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    def as_int(self) -> Symbol:
        """The same values, where the code is otherwise given a Python int."""
        return Symbol(self.program, self.views, self.formula, 1)

    def stored(self) -> View:
        if self.formula != "{}":
            self.views, self.formula = [self.copied()], "{}"
        return self.views[0]

    def copied(self) -> View:
        buffer = self.program.buffer(self.shape)
        self.program.assign(buffer, self.formula, self.views)
        return buffer

    def _rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> Symbol:
        view = self.stored()
        changed = view.rearranged(change)
        if changed.layout.size and not np.may_share_memory(view.layout, changed.layout):
            # No strides describe the result, so start from a dense copy.
            view = self.copied()
            changed = view.rearranged(change)
            if not np.may_share_memory(view.layout, changed.layout):
                raise Refusal("indexing by a list or a mask")
        if changed.shape[:2] != self.program.batch:
            raise Refusal("mixing of settings or seeds")
        return Symbol(self.program, [changed], like=self.like)

    __add__ = __radd__ = _operator("({} + {})", operator.add)
    __mul__ = __rmul__ = _operator("({} * {})", operator.mul)
    __sub__ = _operator("({} - {})", operator.sub)
    __rsub__ = _operator("({} - {})", operator.sub, swapped=True)
    __truediv__ = _operator("({} / {})", operator.truediv, cheap=False)
    __rtruediv__ = _operator("({} / {})", operator.truediv, cheap=False, swapped=True)
    __mod__ = _operator("EACH2(modulo, {}, {})", operator.mod, cheap=False)
    __rpow__ = _operator("EACH2(pow, {}, {})", operator.pow, cheap=False, swapped=True)
    __neg__ = _operator("(-{})", operator.neg)
    __lt__ = _operator("TEST({}, <, {})", operator.lt)
    __le__ = _operator("TEST({}, <=, {})", operator.le)
    __gt__ = _operator("TEST({}, >, {})", operator.gt)
    __ge__ = _operator("TEST({}, >=, {})", operator.ge)
    __eq__ = _operator("TEST({}, ==, {})", operator.eq)  # type: ignore[assignment]
    __ne__ = _operator("TEST({}, !=, {})", operator.ne)  # type: ignore[assignment]
    sqrt = _operator("EACH(sqrt, {})", torch.sqrt, cheap=False)
    exp = _operator("EACH(exp, {})", torch.exp, cheap=False)
    log = _operator("EACH(log, {})", torch.log, cheap=False)
    tanh = _operator("EACH(tanh, {})", torch.tanh, cheap=False)
    abs = _operator("EACH(fabs, {})", torch.abs, cheap=False)
    maximum = _operator("larger(SPREAD({}), SPREAD({}))", _either, cheap=False)
    minimum = _operator("smaller(SPREAD({}), SPREAD({}))", _either, cheap=False)
    _power = _operator("EACH2(pow, {}, {})", operator.pow, cheap=False)
    _where = _operator("choose(SPREAD({}), SPREAD({}), SPREAD({}))", torch.where)

    def square(self) -> Symbol:
        product = self * self
        return self._typed(product, self.like**2) if isinstance(self.like, Tensor) else product

    def __pow__(self, exponent: Any) -> Symbol:
        if isinstance(exponent, int) and exponent == 2:
            return self.square()
        return self._power(exponent)

    def __bool__(self) -> bool:
        raise Refusal("a branch on a value that changes from step to step")

    def __float__(self) -> float:
        raise Refusal("a Python number made from a value that changes from step to step")

    def _changed_in_place(self, *_: Any) -> NoReturn:
        raise Refusal("a tensor changed in place, as by += or x[…] = …")

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imod__ = _changed_in_place
    __imatmul__ = __setitem__ = _changed_in_place

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # NumPy and Python look for their protocols
            raise AttributeError(name)
        raise Refusal(f"Tensor.{name}, which has no translation")

    def clone(self) -> Symbol:
        return self  # nothing changes it in place

    def to(self, other: Any) -> Symbol:
        if getattr(other, "dtype", other) != self.dtype:
            raise Refusal(_TWO_PRECISIONS)
        return self

    def clamp(self, min: Any = None, max: Any = None) -> Symbol:
        raised = self if min is None else self.maximum(min)
        return raised if max is None else raised.minimum(max)

    def lerp(self, end: Any, weight: Any) -> Symbol:
        return self + weight * (end - self)

    def _typed(self, result: Symbol | View, like: Any) -> Symbol:
        """The result of an operation that C does in the run's precision alone."""
        if _is_single(self.program, like):
            raise Refusal(_TWO_PRECISIONS)
        if isinstance(result, View):
            return Symbol(self.program, [result], like=like)
        return Symbol(self.program, result.views, result.formula, like)

    def _check_last_axis(self, what: str, dim: int) -> None:
        if len(self.shape) < 3 or dim not in (-1, len(self.shape) - 1):
            raise Refusal(f"{what} over any axis but a trajectory's last")

    def sum(self, dim: int, keepdim: bool = False) -> Symbol:
        self._check_last_axis("a sum", dim)
        summed = self.program.sum_last(self.formula, self.views, self.shape)
        total = self._typed(summed, self.like.cumsum(-1))
        return total if keepdim else total[..., 0]

    def _by_rows(self, routine: str, dim: int) -> Symbol:
        """A routine of the prelude, run on each row of a copy."""
        self._check_last_axis(routine, dim)
        rows = self.copied()
        with self.program.loops(self.shape[:-1]) as index:
            self.program.lines.append(f"{routine}(&{rows.at([*index, '0'])}, {self.shape[-1]});")
        return Symbol(self.program, [rows], like=self.like)

    def cumsum(self, dim: int) -> Symbol:
        return self._typed(self._by_rows("running_sum", dim), self.like.cumsum(-1))

    def amax(self, dim: int, keepdim: bool = False) -> Symbol:
        largest = self._by_rows("running_max", dim)
        return largest[..., -1:] if keepdim else largest[..., -1]

    def sort(self, dim: int, descending: bool = False) -> tuple[Symbol]:
        """The values alone."""
        if descending:
            return (self._by_rows("sort_down", dim),)
        return (-(-self)._by_rows("sort_down", dim),)

    def norm(self, *, dim: int, keepdim: bool = False) -> Symbol:
        return self.square().sum(dim, keepdim).sqrt()

    def __matmul__(self, other: Any) -> Symbol:
        right = _lift(self.program, other).stored()
        return self._typed(self.program.matmul(self.stored(), right), self.like)

    def __getitem__(self, index: Any) -> Symbol:
        if np.broadcast_to(0, _OTHER_BATCH + self.shape[2:])[index].shape[:2] != _OTHER_BATCH:
            raise Refusal("mixing of settings or seeds")
        return self._rearranged(lambda layout: layout[index])

    def reshape(self, *shape: int) -> Symbol:
        return self._rearranged(lambda layout: layout.reshape(*shape))

    def flatten(self, start_dim: int) -> Symbol:
        return self.reshape(*self.shape[:start_dim], -1)

    @property
    def mT(self) -> Symbol:
        if len(self.shape) < 4:
            raise Refusal("mixing of settings or seeds")
        return self._rearranged(lambda layout: layout.swapaxes(-1, -2))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.__name__, kwargs or {}
        if name == "cat":
            return _concatenate(*args, **kwargs)
        first, *rest = args
        if name == "where":
            return _lift(_program_of(args), first)._where(*rest)
        if name in ("zeros_like", "ones_like") and not kwargs:
            value = first.program.constant(float(name == "ones_like"))
            return Symbol(first.program, [value.broadcast(first.shape)], like=first.like)
        method = vars(cls).get(name) or vars(cls).get(f"__{name.replace('div', 'truediv')}__")
        if method is None:
            raise Refusal(f"torch.{name}, which has no translation")
        return method(_lift(_program_of(args), first), *rest, **kwargs)


def _is_single(program: Program, like: Any) -> bool:
    """Whether this is float32 in a float64 run, as a mask times a Python float is."""
    if not isinstance(like, Tensor) or like.dtype in (program.dtype, torch.bool, torch.int64):
        return False
    if like.dtype != torch.float32:
        raise Refusal(_TWO_PRECISIONS)
    return True


def _program_of(operands: Sequence[Any]) -> Program:
    return next(operand.program for operand in operands if isinstance(operand, Symbol))


def _lift(program: Program, value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if isinstance(value, Tensor):
        like = value.new_ones((1,) if value.ndim else ())
        return Symbol(program, [program.constant(value)], like=like)
    if isinstance(value, int | float):
        return Symbol(program, [program.constant(value)], like=value)
    raise Refusal(f"an operand of type {type(value).__name__}")


def _elementwise(
    formula: str, operation: Callable[..., Any], operands: Sequence[Any], cheap: bool
) -> Symbol:
    program = _program_of(operands)
    symbols = [_lift(program, operand) for operand in operands]
    shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
    if shape[:2] != program.batch:
        raise Refusal("mixing of settings or seeds")
    likes = [symbol.like for symbol in symbols]
    like = working = operation(*likes)
    if isinstance(like, Tensor):
        like = torch.ones_like(like)
        working = _either(*likes) if formula.startswith("TEST") else like
        if like.dtype == torch.bool and operation is operator.add:
            formula = f"TEST({formula}, !=, (real)0)"
    else:
        like = type(like)(1)
    if _is_single(program, working):
        if not cheap:  # only the cheap operations round as torch's do
            raise Refusal(_TWO_PRECISIONS)
        formula = f"SINGLE({formula.replace('{}', 'SINGLE({})')})"
    for symbol in symbols:
        if symbol.shape != shape or len(symbol.views) > _MAX_FUSED_OPERANDS:
            symbol.stored()
    views = [view for symbol in symbols for view in symbol.views]
    result = Symbol(program, views, formula.format(*(symbol.formula for symbol in symbols)), like)
    result.rounded = not isinstance(like, Tensor) and _rounds(operation, symbols, like)
    if not cheap:
        result.stored()
    return result


def _rounds(operation: Callable[..., Any], operands: Sequence[Symbol], like: Any) -> bool:
    """For Python's arithmetic on the step's number. Refuses a jump that rounding could move."""
    single = operands[0].program.dtype == torch.float32
    inherited = any(operand.rounded for operand in operands)
    if isinstance(like, float):
        rounded = single
    else:
        masked = any(isinstance(operand.like, bool) for operand in operands)
        rounded = operation in (operator.mul, operator.pow) and not masked
    if isinstance(like, bool):
        if inherited and single:
            raise Refusal("a comparison of a number made from sizes.t, which float32 rounds")
        return False
    if operation is operator.mod and (inherited or rounded):
        raise Refusal("the remainder of a number made from sizes.t, which C may round")
    return inherited or rounded


def _concatenate(parts: Sequence[Any], dim: int = 0) -> Symbol:
    program = _program_of(parts)
    symbols = [_lift(program, part) for part in parts]
    symbols[0]._check_last_axis("joining", dim)
    widths = [symbol.shape[-1] for symbol in symbols]
    joined = program.buffer((*symbols[0].shape[:-1], sum(widths)))
    pieces = np.split(joined.layout, np.cumsum(widths)[:-1], axis=-1)
    for symbol, piece in zip(symbols, pieces, strict=True):
        program.assign(View(joined.access, piece), symbol.formula, symbol.views)
    return Symbol(program, [joined], like=torch.cat([symbol.like for symbol in symbols])[:1])
