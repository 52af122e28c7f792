"""What a gzip, bzip2 or xz file holds, if that is within the limit."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from io import BytesIO
from typing import Any, BinaryIO

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import check_bytes

_PACKINGS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_STEP = 8_000_000
_GREATEST_RATIO = 1000
# The start of a file may pack better than the rest.
_FORECAST_ERROR = 1.25


def packing_of(start: bytes) -> str | None:
    return next((name for name, (magic, _) in _PACKINGS.items() if re.match(magic, start)), None)


def unpack(name: str, packed: BinaryIO, size: int, packing: str) -> bytes:
    """Merely reaching the limit can take ten seconds, so a file on course for it is refused."""
    content = BytesIO()
    with _PACKINGS[packing][1](packed) as stream:
        while content.write(stream.read(_STEP)):
            done = content.tell()
            check_bytes(name, done, "unpacks to at least")
            forecast = done * size / packed.tell() / _FORECAST_ERROR
            check_bytes(name, forecast, "is on course to unpack to at least")
            if done > max(4 * _STEP, _GREATEST_RATIO * size):
                raise InputError(
                    f"{name} is over the limit of unpacking to {_GREATEST_RATIO} times its size; "
                    "if it is sound, unpack it first"
                )
    return content.getvalue()
