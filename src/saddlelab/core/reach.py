"""All that some functions can get at, found from their code without running it."""

import builtins
import dis
import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from itertools import islice, takewhile
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_CONSTANTS = (int, float, complex, str, bytes, slice, range, type(None), np.generic, np.ufunc)
# Their code keeps no state that matters. The rest of the standard library may: clocks, files.
_TRUSTED = {
    *("torch", "numpy", "math", "cmath", "builtins", "operator", "functools", "itertools"),
    *("collections", "contextlib", "copy", "dataclasses", "enum", "abc", "typing", "types"),
    *("numbers", "fractions", "argparse", "pathlib", "re", "warnings", "einops", "pytest"),
    "numba",
}
_OUTSIDE = (print, open, input, breakpoint, eval, exec, globals, torch.seed, torch.manual_seed)
_TYPE_TESTS = (isinstance, type, torch.is_tensor)
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_OF_EVERY_MODULE = vars(nn.Module()).keys() - {"training"}
_IMPLICIT = ("forward", "backward", "setup_context", "__call__", "__getattr__", "__getitem__")
_MOST_MEMBERS, _MOST_OBJECTS, _SMALL, _LARGE = 1000, 50_000, 2**12, 2**22
_MISSING = object()


class Place(NamedTuple):
    """Where a value may change."""

    name: str
    read: Callable[[], Any]
    write: Callable[[Any], object]
    copy: Callable[[Any], Any] = lambda value: value
    same: Callable[[Any, Any], bool] = operator.is_  # of what is read, and of a copy


class Reach:
    """`players` get their weights and buffers with each call, so those are left out."""

    def __init__(self, *roots: Any, players: nn.Module | None = None) -> None:
        self.places: list[Place] = []
        self.large: list[Place] = []  # arrays that take too long to look at all the time
        self.tensors: dict[int, tuple[str, Tensor]] = {}
        self.doubts: list[str] = []  # what no watch can follow
        self.used_up: list[str] = []  # iterators and generators, which no trial may draw from
        self.dice: list[str] = []  # its uses of Python's and NumPy's generators
        self.type_tests: list[str] = []  # by which it could tell a stand-in from the real thing
        self._seen: dict[int, Any] = {}
        self._keys: set[tuple[int, str]] = set()
        self._holders: list[Any] = []
        self._names = dict.fromkeys(_IMPLICIT)  # the attributes that some code may ask for
        self._own = {id(module) for module in players.modules()} if players else set()
        try:
            self._walk([*roots, players])
        except Exception as error:  # any object may refuse to be looked into
            self.doubts.append(f"an object that cannot be inspected ({type(error).__name__})")

    def _walk(self, roots: list[Any]) -> None:
        for root in roots:
            self._visit(root, "it")
        asked: dict[int, int] = {}  # how many of the names each holder has been asked for
        while waiting := [h for h in self._holders if asked.get(id(h)) != len(self._names)]:
            for holder in waiting:
                names = set(islice(self._names, asked.get(id(holder), 0), None))
                asked[id(holder)] = len(self._names)
                self._visit_attributes(holder, names)

    def _visit(self, value: Any, name: str) -> None:
        if isinstance(value, _CONSTANTS) or value is _MISSING or id(value) in self._seen:
            return
        self._seen[id(value)], owner = value, _owner(value)
        if _is_used_up(value) or (owner is not None and _is_used_up(owner)):
            self.used_up.append(name)
        elif "random" in (_origin(value), _origin(owner)):
            self.dice.append(name)
        elif any(value is test for test in _TYPE_TESTS):
            self.type_tests.append(name)
        elif len(self._seen) > _MOST_OBJECTS or _is_outside(value):
            self.doubts.append(name)
        elif isinstance(value, Tensor | np.ndarray):
            self._visit_array(value, name)
        elif isinstance(value, list | dict | set | deque | tuple | frozenset):
            self._visit_members(value, name)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, nn.Module):
            self._visit_module(value, name)
        elif parts := _wrapped(value):
            for part in parts:
                self._visit(part, name)
        elif not _is_trusted(value) or not isinstance(value, type | ModuleType):
            self._holders.append(value)

    def _visit_array(self, array: Any, name: str) -> None:
        ways: tuple[Any, Any, Any]
        if isinstance(array, np.ndarray):
            size, ways = array.size, (partial(np.copyto, array), np.copy, _same_bytes)
        else:
            self.tensors[id(array)] = name, array
            size = array.numel() if array.layout == torch.strided else _LARGE
            ways = partial(_fill, array), lambda tensor: tensor.detach().clone(), same_numbers
        if size < _LARGE:
            places = self.places if size <= _SMALL else self.large
            places.append(Place(name, lambda: array, *ways))

    def _visit_key(self, holder: dict[str, Any], key: str) -> Any:
        def write(value: Any) -> object:
            return holder.pop(key) if value is _MISSING else holder.update({key: value})

        if (id(holder), key) not in self._keys:
            self._keys.add((id(holder), key))
            self.places.append(Place(key, partial(holder.get, key, _MISSING), write))
        return holder.get(key, _MISSING)

    def _visit_attribute(self, holder: Any, key: str, name: str) -> None:
        with suppress(ValueError):  # a closure's cell that is not filled yet
            read = partial(getattr, holder, key, _MISSING)
            self._visit(read(), name)
            self.places.append(Place(name, read, partial(setattr, holder, key)))

    def _visit_members(self, whole: Any, name: str) -> None:
        def write(members: Any) -> None:
            whole.clear()
            (whole.extend if hasattr(whole, "extend") else whole.update)(members)

        if not isinstance(whole, tuple | frozenset):
            copy = dict if isinstance(whole, dict) else list
            self.places.append(Place(name, lambda: whole, write, copy, _same_members))
        if not _is_trusted(type(whole)):
            self._holders.append(whole)
        for member in list(_members(whole)):
            self._visit(member, name)

    def _visit_module(self, module: nn.Module, name: str) -> None:
        """torch's own code is not read, so every attribute counts."""
        trusted = _is_trusted(type(module))
        for key, value in list(vars(module).items()):
            if key in _OF_EVERY_MODULE:
                if "hooks" in key and value:
                    self._visit(value, key)
            elif not is_recomputed(module, key) and not (trusted and key.startswith("_")):
                self._visit(self._visit_key(vars(module), key), key)
        tensors = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
        if id(module) in self._own:
            tensors = [own for own in module.parameters(recurse=False) if not own.requires_grad]
        for part in [*module.children(), *tensors]:
            self._visit(part, name)
        if not trusted:
            self._holders.append(module)

    def _visit_attributes(self, holder: Any, names: set[str]) -> None:
        kind = holder if isinstance(holder, type) else type(holder)
        for owner in (own for own in kind.__mro__ if _package(own.__module__) not in _TRUSTED):
            for name in sorted(names & vars(owner).keys()):
                if name in vars(owner).get("__slots__", ()) and holder is not kind:
                    self._visit_attribute(holder, name, name)
                elif isinstance(vars(owner)[name], cached_property):
                    continue  # it runs once, and then its value is an attribute
                elif hasattr(type(vars(owner)[name]), "__get__"):
                    self._visit(vars(owner)[name], name)
                else:
                    self._visit_attribute(owner, name, name)
        if isinstance(own := getattr(holder, "__dict__", None), dict):
            if (id(own), "") not in self._keys and kind is not FunctionType:
                self._keys.add((id(own), ""))
                self.places.append(_new_attributes(kind, own))
            for name in sorted(names & own.keys()) if not isinstance(holder, nn.Module) else ():
                self._visit(self._visit_key(own, name), name)

    def _visit_function(self, function: FunctionType) -> None:
        if _package(function.__globals__.get("__name__")) in _TRUSTED:
            self._visit(vars(function).get("__wrapped__"), function.__name__)
            return
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            if name != "__class__":
                self._visit_attribute(cell, "cell_contents", name)
        self._holders.append(function)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default, f"a default of {function.__name__}")
        names, chains, imports = _read_code(function.__code__)
        self._names |= dict.fromkeys(names)
        self.doubts += [f"`import {module}` inside {function.__name__}" for module in imports]
        scope = function.__globals__
        for name, *attributes in chains:
            known = name in scope or not hasattr(builtins, name)
            value = self._visit_key(scope, name) if known else getattr(builtins, name)
            for attribute in attributes:
                if isinstance(value, ModuleType) and _is_trusted(value):
                    value, name = getattr(value, attribute, None), f"{name}.{attribute}"
            self._visit(value, name)


@lru_cache(maxsize=1024)
def _read_code(code: CodeType) -> tuple[list[str], list[list[str]], list[str]]:
    """Its names; each global with the attributes that it then asks for; and what it imports."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    names = [*code.co_names, *(text for text in code.co_consts if isinstance(text, str))]
    chains, imports = [], []
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME" and step.argval.partition(".")[0] not in ("torch", "math"):
            imports.append(step.argval)
        elif step.opname in ("LOAD_GLOBAL", "STORE_GLOBAL"):
            asked = takewhile(lambda s: s.opname in ("LOAD_ATTR", "LOAD_METHOD"), steps[at + 1 :])
            chains.append([each.argval for each in (step, *asked)])
    for inner in (_read_code(c) for c in code.co_consts if isinstance(c, CodeType)):
        names, chains, imports = names + inner[0], chains + inner[1], imports + inner[2]
    return names, chains, imports


def is_recomputed(module: nn.Module, key: str) -> bool:
    """The older spectral and weight norms compute their weight anew in each pass."""
    if not isinstance(vars(module)[key], Tensor):
        return False
    return hasattr(module, f"{key}_orig") or hasattr(module, f"{key}_v")


@cache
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
    return getattr(value, "__self__", None) if callable(value) else None


def _is_trusted(value: Any) -> bool:
    return _origin(value) in _TRUSTED


def is_iterator(value: Any) -> bool:
    """A file is none."""
    return isinstance(value, Iterator) and not hasattr(value, "write")


def _is_used_up(value: Any) -> bool:
    if not isinstance(value, _GENERATORS):
        return is_iterator(value)
    seeded_for_it = (_owner(random.random), _owner(np.random.rand), torch.default_generator)
    return not any(value is own for own in seeded_for_it)


def _is_outside(value: Any) -> bool:
    if any(value is each for each in _OUTSIDE):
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


def _new_attributes(kind: type, own: dict[str, Any]) -> Place:
    """Those that are set for the first time. What is cached follows from the others."""
    first = set(own)

    def read() -> dict[str, Any]:
        new = sorted(own.keys() - first)
        return {k: own[k] for k in new if not isinstance(getattr(kind, k, None), cached_property)}

    def write(values: dict[str, Any]) -> None:
        for key in read():
            del own[key]
        own.update(values)

    return Place(f"an attribute of {kind.__name__}", read, write, dict, _same_members)


def _members(whole: Any) -> Iterator[Any]:
    return islice(whole.values() if isinstance(whole, dict) else whole, _MOST_MEMBERS)


def _same_members(now: Any, before: Any) -> bool:
    return len(now) == len(before) and all(map(operator.is_, _members(now), _members(before)))


def _same_bytes(now: np.ndarray, before: np.ndarray) -> bool:
    return now.tobytes() == before.tobytes()


def same_numbers(now: Tensor, before: Tensor) -> bool:
    alike = (now.shape, now.dtype, now.device) == (before.shape, before.dtype, before.device)
    return alike and (now.equal(before) or now.allclose(before, 0, 0, equal_nan=True))


def _fill(tensor: Tensor, values: Tensor) -> None:
    if tensor.shape == values.shape:
        tensor.detach().copy_(values)
