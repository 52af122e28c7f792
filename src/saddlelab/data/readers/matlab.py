"""Arrays from MATLAB's .mat files, up to version 7, be they inside structs or cells.

SciPy's reader trusts the tags of version 5, and a wrong one ends the process. So the tags are
walked here, and SciPy is given one checked array.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import check_bytes, check_shape
from saddlelab.data.readers.numpy_files import checked_sparse
from saddlelab.data.readers.sources import Source

_SAVE_AGAIN = "save it again with save('file.mat', 'A', '-v7')"
# The format's codes for the types of elements, and then for the classes of arrays.
_NUMBER_TYPES, _ARRAY, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, 14, 15
_CELL, _STRUCT, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 5, range(5, 16), 17
_COMPLEX = 0x800
_HEADER_BYTES = 1024


@dataclass(frozen=True)
class _Variable:
    name: str
    flags: int
    shape: list[int]
    stored: memoryview
    compressed: bool


def read_mat(source: Source) -> Any:
    start = source.start()
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[124:] == b"\0\2IM":
        raise InputError(f"{source.name} is a v7.3 (HDF5) file, which is not read; {_SAVE_AGAIN}")
    if start.isascii() and b"\0" not in start:
        raise InputError(f"{source.name} is text, as from Octave or save -ascii; {_SAVE_AGAIN}")
    from scipy.io import loadmat, whosmat

    with source.open() as stream:
        if 0 in start[:4]:  # version 4
            shapes = {
                name: (shape, kind) for name, shape, kind in whosmat(stream) if kind != "char"
            }
            chosen = source.choose(list(shapes), "array")
            shape, kind = shapes[chosen]
            check_shape(source.account.name, shape, source.size // 24 if kind == "sparse" else None)
            array = loadmat(stream, variable_names=[chosen])[chosen]
        else:
            content = _File(source, start[126:] == b"IM").chosen(memoryview(stream.read())[128:])
            *_, array = loadmat(BytesIO(start + content)).values()
    return array if isinstance(array, np.ndarray) else checked_sparse(array)


class _File:
    def __init__(self, source: Source, little_endian: bool) -> None:
        self._source, self._order = source, "<" if little_endian else ">"

    def chosen(self, content: memoryview) -> bytes:
        """The wanted array, as an element that is safe to decode."""
        source, part = self._source, self._source.part
        variables = [self._variable(*element) for element in self._elements(content)]
        found = {v.name: v for v in variables if v.name and v.flags & 0xFF in _NUMERIC}
        if part not in found and (part or not found):
            inner = {v.name: v for outer in variables if outer.name for v in self._arrays(outer)}
            within = {
                name: v for name, v in inner.items() if not part or name.startswith(f"{part}.")
            }
            # The SuiteSparse collection keeps its matrix beside right-hand sides and notes.
            found = {name: v for name, v in within.items() if name == "Problem.A"}
            found = found or {n: v for n, v in within.items() if math.prod(v.shape) > 1} or within
            source.part, found = (None, found) if found else (part, inner)
        variable = found[source.choose(list(found), "array")]
        # A sparse one's entries are limited by the bytes that it may unpack to.
        stored = 0 if variable.flags & 0xFF == _SPARSE else None
        check_shape(source.account.name, variable.shape, stored)
        if variable.flags & _COMPLEX:
            raise InputError(f"{source.name} holds complex numbers; only real ones can be used")
        body = self._body(variable)
        types = [kind for kind, _ in islice(self._elements(body), 3, 7)]
        if len(types) != (3 if variable.flags & 0xFF == _SPARSE else 1) or {*types} - _NUMBER_TYPES:
            raise ValueError("an array has lost its numbers")
        return struct.pack(f"{self._order}II", _ARRAY, len(body)) + body

    def _elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(content):
            kind, size = struct.unpack_from(f"{self._order}II", content, at)
            if kind >> 16:  # a short element shares its eight bytes with its tag
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + -size % 8 * (kind != _COMPRESSED)
            if not kind or start + size > min(at, len(content)):
                raise ValueError("an element is blank or cut short")
            yield kind, content[start : start + size]

    def _variable(self, kind: int, stored: memoryview) -> _Variable:
        packed = kind == _COMPRESSED
        start = zlib.decompressobj().decompress(stored, _HEADER_BYTES)[8:] if packed else stored
        flags = struct.unpack_from(f"{self._order}I", start, 8)[0] if start else _OPAQUE
        if flags & 0xFF == _OPAQUE:
            return _Variable("", 0, [], stored, packed)
        (_, marks), (_, sides), (_, name) = islice(self._elements(memoryview(start)), 3)
        if len(marks) != 8:
            raise ValueError("an array's flags have the wrong size")
        shape = np.frombuffer(sides, f"{self._order}i4").tolist()
        return _Variable(bytes(name).decode("latin-1"), flags, shape, stored, packed)

    def _body(self, variable: _Variable) -> memoryview:
        if not variable.compressed:
            return variable.stored
        tag = zlib.decompressobj().decompress(variable.stored, 8)
        size = struct.unpack(f"{self._order}II", tag)[1]
        check_bytes(self._source.name, size, "unpacks to")
        return memoryview(zlib.decompressobj().decompress(variable.stored, size + 9))[8:]

    def _arrays(self, variable: _Variable) -> Iterator[_Variable]:
        """The numeric arrays in it, named as in `game.payoffs` or `cells.2`."""
        kind = variable.flags & 0xFF
        if kind in _NUMERIC:
            yield variable
        elif kind in (_CELL, _STRUCT):
            parts, fields = list(self._elements(self._body(variable)))[3:], [""]
            if kind == _STRUCT:
                (_, length), (_, names), *parts = parts
                padded = np.frombuffer(names, f"S{struct.unpack(f'{self._order}i', length)[0]}")
                fields = ["." + name.partition(b"\0")[0].decode("latin-1") for name in padded]
            for at, element in enumerate(parts):
                place, field = divmod(at, len(fields))
                number = f".{place + 1}" * (len(parts) > len(fields) or kind == _CELL)
                name = variable.name + number + fields[field]
                yield from self._arrays(replace(self._variable(*element), name=name))
