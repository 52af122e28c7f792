"""Whether a user's step depends on its arguments alone, judged from its code without running it.

A trace records one pass through a step, and a step cannot branch on what it is given. So all
passes are alike unless the code reaches something that changes, or that tells a stand-in from a
tensor. Only what is known to be harmless passes here, so an effect is found however late it acts.
"""

import builtins
import dis
import inspect
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.optimizers.base import Optimizer

_CONSTANTS = (int, float, str, slice, range, type(None), np.number, np.ufunc, torch.dtype)
_LIBRARIES = ("saddlelab", "torch", "math")
_HARMLESS = (
    *(abs, all, any, bool, dict, divmod, enumerate, float, int, len, list, map, max, min, pow),
    *(range, reversed, round, slice, sorted, sum, super, tuple, zip, torch.finfo, torch.no_grad),
)
_HARMFUL = (torch.is_tensor, torch.seed, torch.initial_seed, torch.get_rng_state)
_STORES = ("STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL", "DELETE_ATTR")
_MISSING = object()


class Reach:
    """All that a rule's `step` can get at."""

    def __init__(self, rule: Optimizer) -> None:
        self.doubts: list[str] = []  # why a trace might not stand for every step
        self.tensors: list[Tensor] = []  # which a step could change in place
        self._seen: dict[int, Any] = {}
        self._holders: list[Any] = []  # objects whose attributes the code may ask for
        self._names = {"step", "__call__", "__getattr__"}
        self._visit(rule, "self")
        asked: set[tuple[int, str]] = set()
        while new := [
            (holder, name)
            for holder in self._holders
            for name in sorted(self._names)
            if (id(holder), name) not in asked
        ]:
            for holder, name in new:
                asked.add((id(holder), name))
                for value in _definitions(holder, name):
                    self._visit(value, name)

    def _visit(self, value: Any, name: str) -> None:
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        kind = value if isinstance(value, type) else type(value)
        if isinstance(value, Tensor):
            self.tensors.append(value)
        elif isinstance(value, tuple | frozenset):
            for member in value:
                self._visit(member, name)
        elif isinstance(value, property):
            self._visit(value.fget, name)
        elif isinstance(value, staticmethod | classmethod):
            self._visit(value.__func__, name)
        elif issubclass(kind, Optimizer):
            self._holders.append(value)
        elif isinstance(value, FunctionType) and not _among(value, _HARMFUL):
            self._holders.append(value)
            self._read(value)
        elif not _is_harmless(value):
            self.doubts.append(f"its use of {name}, which a trace cannot follow")

    def _read(self, function: FunctionType) -> None:
        codes = list(nested_code(function.__code__))
        # A method of ours may call one of the user's, so its names count too.
        self._names.update(name for code in codes for name in code.co_names)
        if _is_library(function.__globals__.get("__name__")):
            self._visit(vars(function).get("__wrapped__"), function.__name__)
            return
        for name, parameter in inspect.signature(function, follow_wrapped=False).parameters.items():
            if parameter.default is not parameter.empty:
                self._visit(parameter.default, name)
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        scopes = {
            "LOAD_GLOBAL": vars(builtins) | function.__globals__,
            "LOAD_DEREF": {name: _content(cell) for name, cell in cells.items()},
        }
        for code in codes:
            self._read_code(code, scopes)

    def _read_code(self, code: CodeType, scopes: dict[str, dict[str, Any]]) -> None:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        place, counts = Path(code.co_filename).name, Counter(step.opname for step in steps)
        if counts["PUSH_EXC_INFO"] > counts["WITH_EXCEPT_START"]:
            self.doubts.append(f"a `try` in {code.co_name} ({place}), which may hide an error")
        for index, step in enumerate(steps):
            name = step.argval
            outer = step.opname == "STORE_DEREF" and name in scopes["LOAD_DEREF"]
            if outer or step.opname in _STORES:
                self.doubts.append(f"`{name}` ({place}), which is kept outside the new State")
            elif step.opname == "IMPORT_NAME":
                self.doubts.append(f"the import of {name} inside {code.co_name} ({place})")
            elif step.opname in scopes and name in scopes[step.opname]:
                value = scopes[step.opname][name]
                for later in steps[index + 1 :]:
                    attribute = later.opname in ("LOAD_ATTR", "LOAD_METHOD")
                    if not attribute or not isinstance(value, ModuleType):
                        break
                    value, name = getattr(value, later.argval, None), f"{name}.{later.argval}"
                self._visit(value, name)


def _definitions(holder: Any, name: str) -> list[Any]:
    """Every one, since `super()` reaches those that are overridden."""
    kind = holder if isinstance(holder, type) else type(holder)
    classes = [] if kind is FunctionType else kind.__mro__
    inherited = [owner for owner in classes if owner is not object or name == "__setattr__"]
    found = (vars(owner).get(name, _MISSING) for owner in (holder, *inherited))
    return [value for value in found if value is not _MISSING]


def _is_harmless(value: Any) -> bool:
    if isinstance(value, _CONSTANTS) or _among(value, _HARMLESS):
        return True
    if isinstance(value, type):
        return issubclass(value, Exception) or value.__module__.startswith("saddlelab.")
    # torch's random functions pass here. They show themselves in the one trial step.
    plain = isinstance(value, BuiltinFunctionType) and not _among(value, _HARMFUL)
    return plain and _is_library(value.__module__)


def _among(value: Any, known: tuple[Any, ...]) -> bool:
    return any(value is member for member in known)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is not filled yet
        return None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)
