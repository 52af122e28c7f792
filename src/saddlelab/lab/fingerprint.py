"""A hash of a function in memory and of all that it refers to, equal from process to process."""

import dis
import hashlib
import pickle
import sys
from collections.abc import Iterator
from functools import cached_property
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import torch

from saddlelab.lab.user_code import import_hashes, is_library


def fingerprint(value: object) -> str:
    """It raises what pickle does, for a value such as an open file."""
    digest = hashlib.sha256()
    _Pickler(SimpleNamespace(write=digest.update), protocol=5).dump(value)
    return digest.hexdigest()[:24]


class _Pickler(pickle.Pickler):
    """Pickle would give the user's code by name alone, and tensors with their addresses."""

    def reducer_override(self, value: Any) -> Any:
        parts = _parts(value)
        # As a state, the parts may refer back to the value.
        return NotImplemented if parts is None else (object, (), [parts])

    def persistent_id(self, value: Any) -> Any:
        """A set of words has another order in each process."""
        return sorted(map(repr, value)) if type(value) in (set, frozenset) else None


def _parts(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        flat = value.detach().cpu().to_dense().resolve_conj().contiguous().flatten()
        return (
            str(value.dtype),
            [*value.shape],
            hashlib.sha256(flat.view(torch.uint8).numpy().data).digest(),
        )
    if isinstance(value, CodeType):
        return (
            value.co_code,
            value.co_consts,
            value.co_names,
            value.co_varnames,
            [*_imported(value)],
        )
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, ModuleType):
        return _members(value) if _is_users(value.__name__) else value.__name__
    if isinstance(value, type) and _is_users(value.__module__):
        return value.__bases__, _members(value)
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if is_library(value.__code__.co_filename):  # it may be a wrapper around the user's own
            return value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)
        names = sorted(set(_names(value.__code__)))
        used = [value.__globals__.get(name) for name in names]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
    if callable(value) and hasattr(value, "cache_info"):
        return [value.__wrapped__]
    return None


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or bool(file and not is_library(file))


def _members(owner: Any) -> dict[str, Any]:
    """Without what Python itself keeps there."""
    return {
        name: member
        for name, member in vars(owner).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }


def _imported(code: CodeType) -> Iterator[list[str]]:
    """What it imports while it runs is known by its files, since it may not be loaded yet."""
    module = ""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            yield import_hashes(module := instruction.argval)
        elif instruction.opname == "IMPORT_FROM":
            yield import_hashes(f"{module}.{instruction.argval}")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
