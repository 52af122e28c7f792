"""A function of tensors as a graph of torch's operators, with no autograd, effects or randomness.

In such a graph `torch.autograd.grad`, dropout and spectral norm are plain arithmetic, which vmap
and the compilers can take. The random numbers become inputs, and torch draws them as it would have.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import functionalize
from torch.fx import Graph, GraphModule, Node
from torch.overrides import TorchFunctionMode

from saddlelab.backends.rowwise import READS_NUMBERS
from saddlelab.backends.traced.operators import SPELLED_OUT, plain_operators
from saddlelab.core.errors import Refusal, first_line

aten = torch.ops.aten

# Each with the method that fills a tensor with the same numbers, and costs a third as much to call.
_FILLS = {"randn": Tensor.normal_, "rand": Tensor.uniform_}
_FILLS |= {f"{name}_like": fill for name, fill in _FILLS.items()}


def retraced(function: Callable[..., Any], inputs: Sequence[Tensor], table: dict) -> GraphModule:
    """`table` maps an operator to a function that takes its place."""
    from torch.fx.experimental.proxy_tensor import make_fx  # takes seconds

    with warnings.catch_warnings(action="ignore"), _short_stacks():
        return make_fx(lambda *given: function(*given), table)(*inputs)


@contextmanager
def _short_stacks() -> Iterator[None]:
    """A third of a trace's time goes to reading the whole stack for each tensor."""
    before, sys.tracebacklimit = getattr(sys, "tracebacklimit", None), 1
    try:
        yield
    finally:
        if before is None:
            del sys.tracebacklimit
        else:
            sys.tracebacklimit = before


class Draw(NamedTuple):
    operation: Any
    blank: tuple[Any, ...] | None  # the shape, strides, dtype and device of a tensor that it takes
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self) -> Tensor:
        if self.blank is None:
            return self.operation(*self.arguments, **self.options)
        shape, strides, dtype, device = self.blank
        blank = torch.empty_strided(shape, strides, dtype=dtype, device=device)
        return self.operation(blank, *self.arguments, **self.options)

    def in_turn(self, count: int, kept: list[Any]) -> tuple[Callable[[], Tensor], Iterator[Any]]:
        """What gives `count` draws as rows, and an iterator that makes the next of them.

        A block and its rows are `kept` for the next call, as a view costs as much as a draw.
        """
        like = self()
        name = getattr(self.operation, "overloadpacket", self.operation).__name__
        if name in _FILLS and like.is_contiguous():
            if not kept or len(kept[0]) < count:
                kept[:] = (block := like.new_empty(2 * count, *like.shape)), block.unbind()
            return lambda: kept[0][:count].clone(), map(_FILLS[name], kept[1][:count])
        rows: list[Tensor] = []
        return lambda: torch.stack(rows), map(rows.append, map(Draw.__call__, repeat(self, count)))


class Trace:
    """`graph(*inputs, *draw(), *constants)` is `function(*inputs)`. Raises `Refusal`."""

    def __init__(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> None:
        with _blaming_the_trace(), _without_onednn(), _RefusingNumbers():
            raw = retraced(function, inputs, SPELLED_OUT)
        _check_shapes_are_fixed(raw.graph)
        self.draws, self.constants = _hoist_draws(raw.graph), _hoist_constants(raw)
        raw.recompile()
        self._raw, self._example = raw, [*inputs, *self.draw(), *self.constants]
        layout = [(t.shape, t.stride(), t.dtype, t.device) for t in self._example]
        self.key = repr((raw.code, layout, torch.get_default_dtype()))  # all that makes `graph`

    @cached_property
    def graph(self) -> GraphModule:
        """Made on demand, as compiled code may be there already."""
        with _blaming_the_trace(), torch.no_grad():
            copies = [tensor.clone() for tensor in self._example]
            module = retraced(functionalize(self._raw), copies, plain_operators())
        if any(node.target == aten.copy_.default for node in module.graph.nodes):
            raise Refusal("a weight or an outside tensor that it changes in place")
        for node in module.graph.find_nodes(op="call_function", target=aten.view.default):
            node.target = aten.reshape.default  # under vmap, strides may be others
        module.graph.eliminate_dead_code()
        module.recompile()
        return module

    def draw(self) -> list[Tensor]:
        return [draw() for draw in self.draws]


@contextmanager
def _blaming_the_trace() -> Iterator[None]:
    """The code has run without one, so an error here is not the user's."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(f"an error in tracing it ({first_line(error)})") from error


@contextmanager
def _without_onednn() -> Iterator[None]:
    """Its LSTM is one operator, which vmap cannot take."""
    enabled, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.backends.mkldnn.enabled = enabled


class _RefusingNumbers(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in READS_NUMBERS:
            raise Refusal(f"a tensor that it turns into a Python value, by {name}")
        if name == "__set__" and func.__self__.__name__ == "data":
            raise Refusal("an assignment to a tensor's .data")
        return func(*args, **kwargs or {})


def _tags(node: Node) -> Sequence[Any]:
    return getattr(node.target, "tags", ())


def _check_shapes_are_fixed(graph: Graph) -> None:
    for node in graph.nodes:
        varies = torch.Tag.dynamic_output_shape in _tags(node)
        if node.target == aten.index.Tensor:
            kinds = [index.meta["val"].dtype for index in node.args[1] if index is not None]
            varies = torch.bool in kinds or torch.uint8 in kinds
        if varies or torch.Tag.data_dependent_output in _tags(node):
            raise Refusal(f"a shape or a number that depends on the data ({node.target})")


def _new_input(graph: Graph, name: str) -> Node:
    first_use = next(node for node in graph.nodes if node.op != "placeholder")
    with graph.inserting_before(first_use):
        return graph.placeholder(f"{name}_{len(graph.find_nodes(op='placeholder'))}")


def _dropout_mask(blank: Tensor, share: float) -> Tensor:
    return torch.native_dropout(blank, share, True)[1]


def _dropped(x: Tensor, mask: Tensor, share: float) -> tuple[Tensor, Tensor]:
    return x * mask * (1 / (1 - share)), mask


def _hoist_draws(graph: Graph) -> list[Draw]:
    draws = []
    for node in [node for node in graph.nodes if torch.Tag.nondeterministic_seeded in _tags(node)]:
        name = node.target.overloadpacket.__name__
        in_place = name.endswith("_")
        dropout = name == "native_dropout"  # as an accelerator does it, in one operator
        shaped = in_place or dropout or name.endswith("_like")  # its first argument lends its shape
        if node.all_input_nodes != (list(node.args[:1]) if shaped else []):
            raise Refusal(f"a draw whose law depends on a tensor ({name})")
        like, given = node.args[0].meta["val"] if shaped else None, _new_input(graph, "drawn")
        blank = None if like is None else (like.shape, like.stride(), like.dtype, like.device)
        draw = Draw(node.target, blank, node.args[shaped:], dict(node.kwargs))
        use: Any = aten.clone.default, (given,)
        if in_place:
            use = aten.copy_.default, (node.args[0], given)
        elif dropout:
            draw = Draw(_dropout_mask, blank, node.args[1:2], {})
            use = _dropped, (node.args[0], given, node.args[1])
        draws.append(draw)
        with graph.inserting_before(node):
            value = graph.call_function(*use)
        node.replace_all_uses_with(value)
        graph.erase_node(node)
    return draws


def _hoist_constants(module: GraphModule) -> list[Tensor]:
    """As inputs they stay the user's own tensors, and their values stay out of compiled code."""
    found: dict[int, tuple[Tensor, Node]] = {}
    for node in module.graph.find_nodes(op="get_attr"):
        tensor = getattr(module, node.target)
        if not isinstance(tensor, Tensor) or tensor.layout != torch.strided:
            raise Refusal("a sparse tensor, or another object in its arithmetic")
        if id(tensor) not in found:
            found[id(tensor)] = tensor.detach(), _new_input(module.graph, "constant")
        for user in node.users:
            if user.target == aten.lift_fresh_copy.default:
                user.target = aten.clone.default
        node.replace_all_uses_with(found[id(tensor)][1])
        module.graph.erase_node(node)
    return [tensor for tensor, _ in found.values()]
