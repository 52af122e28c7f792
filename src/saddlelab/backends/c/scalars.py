"""A small graph of torch's operators, written out in C with a variable for each number."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node

from saddlelab.core.errors import Refusal
from saddlelab.core.private_names import torch_pytree

pytree = torch_pytree()

_MOST_VARIABLES = 1500  # beyond this the C compiler takes longer than torch's

_OF_LIBM = "sqrt exp expm1 log log1p log2 sin cos tan asin acos atan sinh cosh tanh erf floor ceil"
_TESTS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
# These round in float32 as they do in float64 followed by a cast.
_EXACT = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
_FORMULAS = {
    **_EXACT,
    **{name: f"EACH({name}, {{}})" for name in _OF_LIBM.split()},
    **{name: f"TEST({{}}, {sign}, {{}})" for name, sign in _TESTS.items()},
    **dict.fromkeys(
        ("logical_and", "bitwise_and"), "TEST({}, !=, (real)0) * TEST({}, !=, (real)0)"
    ),
    **dict.fromkeys(
        ("logical_or", "bitwise_or"), "TEST(EACH(fabs, {}) + EACH(fabs, {}), !=, (real)0)"
    ),
    **dict.fromkeys(("logical_not", "bitwise_not"), "TEST({}, ==, (real)0)"),
    **dict.fromkeys(("sign", "sgn"), "TEST({0}, >, (real)0) - TEST({0}, <, (real)0)"),
    "abs": "EACH(fabs, {})",
    "pow": "EACH2(pow, {}, {})",
    "reciprocal": "(real)1 / {}",
    "rsqrt": "(real)1 / EACH(sqrt, {})",
    "sigmoid": "(real)1 / ((real)1 + EACH(exp, -{}))",
    "relu": "larger({}, (vec){{0}})",
    "isnan": "TEST({0}, !=, {0})",
    "maximum": "larger({}, {})",
    "minimum": "smaller({}, {})",
    "where": "choose({}, {}, {})",
}
_MOVES = {
    *("alias", "clone", "permute", "expand", "squeeze", "unsqueeze", "select", "slice", "diagonal"),
    *("split_with_sizes", "flip", "repeat", "index", "index_select", "t", "transpose"),
}
_JOINS = {"cat", "slice_scatter", "select_scatter", "diagonal_scatter"}


class _Numbers:
    """A tensor that varies, as the numbers of its variables. torch itself moves those about."""

    def __init__(self, variables: Tensor) -> None:
        self.variables = variables


class Scalars(Interpreter):
    """`lines` compute `results` from the variables v0, v1, …, which are the inputs' numbers.

    A shape among `inputs` stands for a tensor that varies. Raises `Refusal`.
    """

    def __init__(
        self, module: GraphModule, inputs: Sequence[Tensor | torch.Size], dtype: torch.dtype
    ) -> None:
        super().__init__(module)
        self.extra_traceback, self._dtype, self._single = False, dtype, False
        self._known: dict[str, int] = {}
        given = [each if isinstance(each, Tensor) else self._input(each) for each in inputs]
        count = len(self._known)
        (result,) = self.run(*given)
        self._single = False
        self.results = [f"v{number}" for number in self._lift(result).flatten().tolist()]
        self.lines = [f"const vec v{n} = {text};" for text, n in self._known.items() if n >= count]

    def _input(self, shape: torch.Size) -> _Numbers:
        numbers = [self._variable(f"input {len(self._known)}") for _ in range(shape.numel())]
        return _Numbers(torch.tensor(numbers, dtype=torch.int64).reshape(shape))

    def _variable(self, text: str) -> int:
        if len(self._known) > _MOST_VARIABLES:
            raise Refusal("a game this large")
        return self._known.setdefault(text, len(self._known))

    def _lift(self, value: Any) -> Tensor:
        if isinstance(value, _Numbers):
            return value.variables
        exact = torch.as_tensor(value, dtype=torch.float64)
        if exact.numel() > _MOST_VARIABLES:
            raise Refusal("a game this large")
        numbers = [self._variable(_literal(number)) for number in exact.flatten().tolist()]
        return torch.tensor(numbers, dtype=torch.int64).reshape(exact.shape)

    def _each(self, name: str, *operands: Any) -> _Numbers:
        formula = _FORMULAS[name]
        if self._single:
            if name not in _EXACT:
                raise Refusal("arithmetic in another dtype than the run's")
            formula = f"SINGLE({formula.replace('{}', 'SINGLE({})')})"
        columns = torch.broadcast_tensors(*map(self._lift, operands))
        rows = zip(*(column.flatten().tolist() for column in columns), strict=True)
        numbers = [self._variable(formula.format(*(f"v{n}" for n in row))) for row in rows]
        return _Numbers(torch.tensor(numbers, dtype=torch.int64).reshape(columns[0].shape))

    def _fold(self, name: str, x: Any, dims: Any = None, keepdim: bool = False) -> _Numbers:
        variables = self._lift(x)
        for dim in (dims or range(variables.ndim)) if variables.ndim else ():
            parts = [_Numbers(part) for part in variables.split(1, dim)]
            variables = reduce(lambda a, b: self._each(name, a, b), parts).variables
        kept = keepdim or not variables.ndim
        return _Numbers(variables if kept else variables.squeeze(dims or [*range(variables.ndim)]))

    def run_node(self, node: Node) -> Any:
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        varies = any(isinstance(leaf, _Numbers) for leaf in pytree.tree_leaves((args, kwargs)))
        if not varies or node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        operation: Any = node.target
        name, like = operation.overloadpacket.__name__, node.meta["val"]
        if name in _MOVES and not any(
            isinstance(v, _Numbers) for v in pytree.tree_leaves(args[1:])
        ):
            return pytree.tree_map_only(
                Tensor, _Numbers, operation(args[0].variables, *args[1:], **kwargs)
            )
        if name in _JOINS:
            return _Numbers(
                operation(*pytree.tree_map_only((Tensor, _Numbers), self._lift, args), **kwargs)
            )
        if name in ("reshape", "_unsafe_view"):
            return _Numbers(args[0].variables.reshape(like.shape))
        if name in ("full_like", "empty_like"):
            return torch.full(like.shape, args[1] if args[1:] else 0, dtype=like.dtype)
        kinds = [getattr(each.meta["val"], "dtype", None) for each in node.all_input_nodes]
        if isinstance(like, Tensor) and (result := self._compute(name, like, kinds, args, kwargs)):
            return result
        raise Refusal(f"{operation}, which has no translation")

    def _compute(self, name: str, like: Tensor, kinds: list, args: Any, kwargs: Any) -> Any:
        self._single = like.dtype == torch.float32 != self._dtype
        if like.dtype == torch.bool:
            # A sum of truth values, or a test in another precision, is not C's.
            logical = name.startswith(("logical", "isnan")) or set(kinds) == {torch.bool}
            exact = name in _TESTS and set(kinds) <= {self._dtype, torch.int64}
            return (
                self._each(name, *args)
                if name in _FORMULAS and name != "add" and (logical or exact)
                else None
            )
        if like.dtype != self._dtype and not self._single:
            return None
        if name == "_to_copy":
            return self._each("mul", args[0], 1)
        if name in ("add", "sub") and "alpha" in kwargs:
            return self._each(name, args[0], self._each("mul", args[1], kwargs["alpha"]))
        if kwargs.keys() - {"dtype"}:
            return None
        if name == "pow" and isinstance(args[1], int | float) and args[1] in range(1, 9):
            return reduce(lambda a, b: self._each("mul", a, b), [args[0]] * int(args[1]))
        return self._each(name, *args) if name in _FORMULAS else self._composite(name, like, *args)

    def _composite(self, name: str, like: Tensor, x: Any, *rest: Any) -> _Numbers | None:
        each, fold = self._each, self._fold
        match name, rest:
            case "sum" | "amax" | "amin", _:
                return fold({"sum": "add", "amax": "maximum", "amin": "minimum"}[name], x, *rest)
            case "mean", _:
                return each("div", fold("add", x, *rest), x.variables.numel() // like.numel())
            case "linalg_vector_norm", [] | [2, *_]:
                return each("sqrt", fold("add", each("mul", x, x), *rest[1:]))
            case "clamp", [low, *high]:
                x = x if low is None else each("maximum", x, low)
                return x if high in ([], [None]) else each("minimum", x, *high)
            case "leaky_relu", [] | [_]:
                return each("where", each("gt", x, 0), x, each("mul", x, *rest or [0.01]))
            case "elu", [] | [_]:
                return each(
                    "where", each("gt", x, 0), x, each("mul", each("expm1", x), *rest or [1])
                )
            case "mm" | "bmm", [other]:
                left, right = self._lift(x).unsqueeze(-1), self._lift(other).unsqueeze(-3)
                return fold("add", each("mul", _Numbers(left), _Numbers(right)), [-2])
            case "addmm", [left, right]:
                return each("add", self._composite("mm", like, left, right), x)
            case "_softmax" | "_log_softmax", [dim, _]:
                shifted = each("sub", x, fold("maximum", x, [dim], True))
                total = fold("add", powers := each("exp", shifted), [dim], True)
                if name == "_softmax":
                    return each("div", powers, total)
                return each("sub", shifted, each("log", total))
        return None


def _literal(number: float) -> str:
    text = number.hex() if math.isfinite(number) else f"{number}".upper().replace("F", "FINITY")
    return f"SPREAD((real){text})"
