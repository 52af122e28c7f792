"""The Python state that a user's functions can reach, which a trace would freeze.

A model may read any object, so unlike a rule it is not refused for that. Its state is watched.
"""

import builtins
import dis
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from saddlelab.engine.native.program import Untraceable
from saddlelab.engine.purity import nested_code
from saddlelab.game.players import is_recomputed

_CONSTANTS = (int, float, complex, str, bytes, slice, range, type(None), np.generic, np.ufunc)
# Their code keeps no state that matters. The rest of the standard library may: clocks, files.
_TRUSTED = {
    *("torch", "numpy", "math", "cmath", "builtins", "operator", "functools", "itertools"),
    *("collections", "contextlib", "copy", "dataclasses", "enum", "abc", "typing", "types"),
    *("numbers", "fractions", "argparse", "pathlib", "re", "warnings", "einops"),
}
_OUTSIDE = (print, open, input, breakpoint, eval, exec, globals, torch.seed, torch.manual_seed)
_OF_EVERY_MODULE = vars(nn.Module()).keys() - {"training"}
_IMPLICIT = ("forward", "backward", "setup_context", "__call__", "__getattr__", "__getitem__")
_MOST_MEMBERS, _MOST_OBJECTS, _SMALL_ARRAY, _LARGE_TENSOR = 1000, 50_000, 1024, 2**22
_MISSING = object()


class _Place(NamedTuple):
    name: str
    read: Callable[[], Any]
    same: Callable[[Any, Any], bool]
    value: Any
    put_back: Callable[[], object]


class Watch:
    """`players` get their weights and buffers with each call, so those are left out."""

    def __init__(self, *roots: Any, players: nn.Module | None = None) -> None:
        self.doubts: list[str] = []  # what no watch can follow
        self.dice: list[str] = []  # its uses of Python's and NumPy's generators
        self._places: list[_Place] = []
        self.tensors: list[Tensor] = []
        self._seen: dict[int, Any] = {}
        self._keys: set[tuple[int, str]] = set()
        self._holders: list[Any] = []
        self._names = set(_IMPLICIT)  # the attributes that some code may ask for
        self._own = {id(module) for module in players.modules()} if players else set()
        try:
            self._walk([*roots, players])
        except Exception as error:  # any object may refuse to be looked into
            self.doubts.append(f"an object that cannot be inspected ({type(error).__name__})")

    def _walk(self, roots: list[Any]) -> None:
        for root in roots:
            self._visit(root, "it")
        asked: dict[int, set[str]] = {}
        while waiting := [h for h in self._holders if asked.get(id(h)) != self._names]:
            for holder in waiting:
                names, asked[id(holder)] = (
                    self._names - asked.get(id(holder), set()),
                    {*self._names},
                )
                self._visit_attributes(holder, names)

    def changed(self) -> str | None:
        """The name of something that has. Each call of a field asks, so "no" must be quick."""
        reads, tests, values = self._columns
        if all(map(operator.call, tests, map(operator.call, reads), values)):
            return None
        return next(
            place.name for place in self._places if not place.same(place.read(), place.value)
        )

    @cached_property
    def _columns(self) -> list[list[Any]]:
        return [[getattr(p, part) for p in self._places] for part in ("read", "same", "value")]

    def check(self) -> None:
        if name := self.changed():
            raise Untraceable(f"`{name}`, which changes as it runs")

    @contextmanager
    def undone(self, *, only_after_error: bool = False) -> Iterator[list[str]]:
        """Around a call that is not one of the run's. Afterwards the list names what it changed."""
        copies = [(tensor, tensor.detach().clone()) for tensor in self.tensors]
        changes: list[str] = []
        try:
            yield changes
        except Exception:
            self._put_back(copies)
            raise
        if not only_after_error:
            changes += self._put_back(copies)

    def _put_back(self, copies: list[tuple[Tensor, Tensor]]) -> list[str]:
        changes = []
        for place in self._places:
            if not place.same(place.read(), place.value):
                changes.append(f"`{place.name}`, which changes as it runs")
                place.put_back()
        for tensor, old in copies:
            if tensor.shape == old.shape and not tensor.isclose(old, 0, 0, True).all():
                changes.append("a tensor that it changes, and that is no buffer of a player")
                tensor.detach().copy_(old)
        return changes

    @contextmanager
    def trial(self, *, with_dice: bool = False) -> Iterator[None]:
        """Raises `Untraceable` unless one pass through the code can stand for all."""
        if doubts := self.doubts + ([] if with_dice else self.dice):
            raise Untraceable(f"its use of {doubts[0]}, which a trace cannot follow")
        self.check()
        with self.undone() as changes:
            yield
        if changes:
            raise Untraceable(changes[0])

    def _visit(self, value: Any, name: str) -> None:
        if isinstance(value, _CONSTANTS) or value is _MISSING or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if "random" in (_origin(value), _origin(_owner(value))):
            self.dice.append(name)
        elif len(self._seen) > _MOST_OBJECTS or _is_outside(value):
            self.doubts.append(name)
        elif isinstance(value, Tensor):
            if value.layout == torch.strided and value.numel() < _LARGE_TENSOR:
                self.tensors.append(value)
        elif isinstance(value, np.ndarray):
            if value.size <= _SMALL_ARRAY:
                undo = partial(np.copyto, value, value.copy())
                self._places.append(_Place(name, value.tobytes, operator.eq, value.tobytes(), undo))
        elif isinstance(value, list | dict | set | deque | tuple | frozenset):
            self._visit_members(value, name)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, nn.Module):
            self._visit_module(value)
        elif parts := _wrapped(value):
            for part in parts:
                self._visit(part, name)
        elif not _is_trusted(value) or not isinstance(value, type | ModuleType):
            self._holders.append(value)

    def _watch_key(self, holder: dict[str, Any], key: str) -> Any:
        value = holder.get(key, _MISSING)
        if (id(holder), key) in self._keys:
            return value
        self._keys.add((id(holder), key))
        undo = (
            partial(holder.pop, key) if value is _MISSING else partial(holder.update, {key: value})
        )
        self._places.append(
            _Place(key, partial(holder.get, key, _MISSING), operator.is_, value, undo)
        )
        return value

    def _watch_attribute(self, holder: Any, key: str, name: str) -> None:
        with suppress(ValueError):  # a closure's cell that is not filled yet
            read = partial(getattr, holder, key, _MISSING)
            undo = partial(setattr, holder, key, read())
            self._places.append(_Place(name, read, operator.is_, read(), undo))
            self._visit(read(), name)

    def _visit_members(self, whole: Any, name: str) -> None:
        members = _members(whole)
        if not isinstance(whole, tuple | frozenset):
            before = dict(whole) if isinstance(whole, dict) else list(whole)

            def undo() -> None:
                whole.clear()
                (whole.extend if hasattr(whole, "extend") else whole.update)(before)

            self._places.append(_Place(name, partial(_members, whole), _identical, members, undo))
        if not _is_trusted(type(whole)):
            self._holders.append(whole)
        for member in members[1]:
            self._visit(member, name)

    def _visit_module(self, module: nn.Module) -> None:
        """torch's own code is not read, so every attribute counts."""
        trusted = _is_trusted(type(module))
        for key, value in list(vars(module).items()):
            if key in _OF_EVERY_MODULE:
                if "hooks" in key and value:
                    self._visit(value, key)
            elif not is_recomputed(module, key) and not (trusted and key.startswith("_")):
                self._visit(self._watch_key(vars(module), key), key)
        tensors = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
        for part in [*module.children(), *([] if id(module) in self._own else tensors)]:
            self._visit(part, type(part).__name__)
        if not trusted:
            self._holders.append(module)

    def _visit_attributes(self, holder: Any, names: set[str]) -> None:
        kind = holder if isinstance(holder, type) else type(holder)
        classes = [owner for owner in kind.__mro__ if not _is_trusted(owner)]
        for owner in classes:
            for name in sorted(names & vars(owner).keys()):
                if name in vars(owner).get("__slots__", ()) and holder is not kind:
                    self._watch_attribute(holder, name, name)
                elif hasattr(type(vars(owner)[name]), "__get__"):
                    self._visit(vars(owner)[name], name)
                else:
                    self._watch_attribute(owner, name, name)
        if isinstance(own := getattr(holder, "__dict__", None), dict):
            # An attribute may be set for the first time.
            self._places.append(
                _Place(kind.__name__, own.__len__, operator.eq, len(own), _adding(own))
            )
            for name in sorted(names & own.keys()) if not isinstance(holder, nn.Module) else ():
                self._visit(self._watch_key(own, name), name)

    def _visit_function(self, function: FunctionType) -> None:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        if _package(function.__globals__.get("__name__")) in _TRUSTED:
            self._visit(vars(function).get("__wrapped__"), function.__name__)
            return
        for name, cell in cells:
            if name != "__class__":
                self._watch_attribute(cell, "cell_contents", name)
        self._holders.append(function)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default, f"a default of {function.__name__}")
        for code in nested_code(function.__code__):
            self._names.update(code.co_names, (c for c in code.co_consts if isinstance(c, str)))
            self._visit_globals(code, function.__globals__)

    def _visit_globals(self, code: CodeType, scope: dict[str, Any]) -> None:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(steps):
            name = step.argval
            if step.opname == "IMPORT_NAME" and name.partition(".")[0] not in ("torch", "math"):
                self.doubts.append(f"`import {name}` inside {code.co_name}")
            if step.opname not in ("LOAD_GLOBAL", "STORE_GLOBAL"):
                continue
            known = name in scope or not hasattr(builtins, name)
            value = self._watch_key(scope, name) if known else getattr(builtins, name)
            for later in steps[index + 1 :]:
                attribute = later.opname in ("LOAD_ATTR", "LOAD_METHOD")
                if not attribute or not isinstance(value, ModuleType) or not _is_trusted(value):
                    break
                value, name = getattr(value, later.argval, None), f"{name}.{later.argval}"
            self._visit(value, name)


def _package(module: str | None) -> str:
    """NumPy's generators count as those of the standard library."""
    name = module or "builtins"
    return "random" if name.startswith("numpy.random") else name.partition(".")[0].lstrip("_")


def _origin(value: Any) -> str:
    if isinstance(value, ModuleType):
        return _package(value.__name__)
    named = isinstance(value, type | FunctionType | BuiltinFunctionType)
    return _package((value if named else type(value)).__module__)


def _owner(value: Any) -> Any:
    return value.__self__ if isinstance(value, MethodType | BuiltinFunctionType) else None


def _is_trusted(value: Any) -> bool:
    return _origin(value) in _TRUSTED


def _is_outside(value: Any) -> bool:
    if isinstance(value, Iterator | torch.Generator) or any(value is each for each in _OUTSIDE):
        return True
    opaque = _origin(value) in sys.stdlib_module_names or isinstance(value, BuiltinFunctionType)
    return opaque and not _is_trusted(value)


def _wrapped(value: Any) -> list[Any]:
    """What a method or a wrapper passes its calls to."""
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, BuiltinFunctionType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, ModuleType | type) or not _is_trusted(value):
        return []
    return [getattr(value, name) for name in ("__wrapped__", "func") if hasattr(value, name)]


def _members(whole: Any) -> tuple[int, list[Any]]:
    values = whole.values() if isinstance(whole, dict) else whole
    return len(whole), [value for value, _ in zip(values, range(_MOST_MEMBERS), strict=False)]


def _identical(now: tuple[int, list[Any]], before: tuple[int, list[Any]]) -> bool:
    return now[0] == before[0] and all(map(operator.is_, now[1], before[1]))


def _adding(holder: dict[str, Any]) -> Callable[[], object]:
    before = set(holder)
    return lambda: [holder.pop(key) for key in holder.keys() - before]
