"""Many results in one file: a zip of an index, and of the bytes of all their arrays."""

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording
from saddlelab.results.atomic import atomic_path
from saddlelab.results.files import check_format, reading

_FORMAT = 1
_ARRAY = "saddlelab.array"  # in the index, the key of an array's type, shape and place


def save_bundle(path: Path, results: Mapping[str, Recording], more: Mapping[str, Any]) -> None:
    """`more` is any JSON to keep with them."""
    numbers = bytearray()

    def placed(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else repr(value)
        place = {_ARRAY: [value.dtype.str, value.shape, len(numbers)]}
        # All the numbers' first bytes, then all their second ones: that compresses better.
        numbers.extend(value.ravel().view(np.uint8).reshape(-1, value.itemsize).T.tobytes())
        return place

    plain = {
        name: {own.name: getattr(result, own.name) for own in fields(Recording)}
        for name, result in results.items()
    }
    index = json.dumps({"format": _FORMAT, "results": plain, "more": more}, default=placed)
    with atomic_path(path) as new, zipfile.ZipFile(new, "w") as archive:
        for name, content in (("index.json", index), ("arrays", bytes(numbers))):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_bundle(path: Path) -> tuple[dict[str, Recording], dict[str, Any]]:
    with reading(path), zipfile.ZipFile(path) as archive:
        numbers = archive.read("arrays")

        def array(given: dict[str, Any]) -> Any:
            if _ARRAY not in given:
                return given
            kind, shape, first = given[_ARRAY]
            size = np.dtype(kind).itemsize
            planes = np.frombuffer(numbers, np.uint8, size * math.prod(shape), first)
            return planes.reshape(size, -1).T.copy().view(kind).reshape(shape)

        index = json.loads(archive.read("index.json"), object_hook=array)
        check_format(path, index.get("format"), _FORMAT)
        results = {
            name: Recording(**own | {"scales": {k: Scale(*v) for k, v in own["scales"].items()}})
            for name, own in index["results"].items()
        }
        return results, index["more"]
