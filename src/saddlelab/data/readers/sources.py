"""What every reader does first: find the file, and put a failure to read it in plain words."""

import bz2
import gzip
import logging
import lzma
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from saddlelab.core.errors import InputError, printable, suggest
from saddlelab.data.readers.account import Account, say_once
from saddlelab.data.readers.limits import check_bytes
from saddlelab.data.readers.options import Options

_PACKED = r"(?:\.(?:gz|bz2|xz))?"
# Only a colon after the extension counts, so that C:\data\a.csv stays whole.
_NAMED_PART = re.compile(
    rf"(.*\.(?:csv|tsv|txt|npy|npz|mtx|mat|xlsx|parquet){_PACKED}):([^/\\]*)", re.I
)
_MAGIC = {"npy": b"\x93NUMPY", "mat": b"MATLAB 5.0 MAT", "parquet": b"PAR1\x15"}
_FOREIGN = re.compile(r"jsonl?|ya?ml|xml|html?|md|tex|py|pkl|pickle|pt|xls|ods|h5|efg")
_ARCHIVES = ("zip", "tar", "tgz", "7z", "rar")
# Libraries report a lack of memory under many types of exception.
_NO_MEMORY = re.compile(r"MemoryError|(of|enough|allocate) memory|bad_alloc|failed to map|thread")
_PACKINGS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_IS_AN_ARCHIVE = "is an archive; unzip it, and give the file that is inside"
_STEP = 8_000_000
_GREATEST_RATIO = 1000
# The start of a file may pack better than the rest.
_FORECAST_ERROR = 1.25


class Source:
    """A file, unpacked if need be, and the array or sheet that is wanted from it."""

    def __init__(self, path: Path, part: str | None, options: Options) -> None:
        self._path, self.part, self.name = path, part, path.name
        self.account = Account(f"{path.name}:{part}" if part else path.name, options=options)
        self._content: bytes | None = None
        self.size = path.stat().st_size
        packings = (name for name, (magic, _) in _PACKINGS.items() if re.match(magic, self.start()))
        if packing := next(packings, None):
            with self.open() as packed:
                self._content = _unpack(self.name, packed, self.size, packing)
            self.size = len(self._content)
            self.account.form.append(packing)
        if not self.size:
            raise InputError(f"{self.name} is empty")
        self.format = self._format()
        if part and self.format not in ("npz", "mat", "xlsx"):
            raise InputError(f"{self.name} holds a single array or table; leave out ':{part}'")

    def open(self) -> BinaryIO:
        return self._path.open("rb") if self._content is None else BytesIO(self._content)

    def start(self, size: int = 128) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def _format(self) -> str:
        """The extension, unless the content shows a binary format that it does not name."""
        suffix = Path(re.sub(rf"{_PACKED}$", "", self.name.lower())).suffix[1:]
        if suffix in _ARCHIVES:
            raise InputError(f"{self.name} {_IS_AN_ARCHIVE}")
        if _FOREIGN.fullmatch(suffix):
            raise InputError(f"{self.name} is not in a known format; save it as .csv")
        if suffix in (*_MAGIC, "npz", "xlsx"):
            return suffix
        start = self.start()
        if start.startswith(b"PK\x03\x04") and b"\0" in start:
            with self.open() as stream, zipfile.ZipFile(stream) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return "xlsx"
                if archive.namelist()[0].endswith(".npy"):
                    return "npz"
            raise InputError(f"{self.name} {_IS_AN_ARCHIVE}")
        return next((name for name, magic in _MAGIC.items() if start.startswith(magic)), suffix)

    def choose(self, names: Sequence[str], kind: str) -> str:
        """Which of its arrays or sheets is meant."""
        if not names:
            raise InputError(f"{self.name} holds no numbers")
        if self.part is None and len(names) > 1:
            raise InputError(
                f"{self.name} has several {kind}s ({', '.join(names[:20])}); "
                f"name one, as in {self.name}:{names[0]}"
            )
        if self.part and self.part not in names:
            advice = suggest(self.part, names)
            raise InputError(f"{self.name} has no {kind} {self.part!r}. {advice}")
        self.account.form.append(f"{kind} {self.part or names[0]}")
        return self.part or names[0]


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """The file, and the array or sheet named after it."""
    named = _NAMED_PART.fullmatch(str(source))
    file, part = named.groups() if named else (str(source), None)
    # Path.expanduser raises on a name like ~$book.xlsx.
    return Path(os.path.expanduser(file)), part or None  # noqa: PTH111


@contextmanager
def reading(given: str | Path, options: Options) -> Iterator[Source]:
    path, part = split_source(given)
    name = path.name or str(path)
    try:
        if not path.exists():
            raise InputError(f"{name} was not found in {path.absolute().parent}")
        if not path.is_file():
            raise InputError(f"{name} is {'a folder, ' * path.is_dir()}not a file")
        with warnings.catch_warnings():
            # openpyxl warns of every style and extension that it drops.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield (source := Source(path, part, options))
    except InputError as error:
        raise InputError(printable(str(error))) from None
    except PermissionError:
        raise InputError(f"{name} cannot be opened: permission denied") from None
    except Exception as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(f"{error!r} {error.__cause__!r}"):
            raise InputError(
                f"{name} could not be read, because memory ran out; free some, or use less data"
            ) from None
        # The libraries report a damaged file with exceptions of almost every type.
        other = f", or is not a {path.suffix} file" * bool(path.suffix)
        cause = printable(str(error)[:200])
        raise InputError(f"{name} is damaged{other} ({cause}); save it again") from error
    for warning in source.account.warnings():
        say_once(logging.WARNING, warning)


def _unpack(name: str, packed: BinaryIO, size: int, packing: str) -> bytes:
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
