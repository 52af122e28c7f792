"""What every reader does first: find the file, and put a failure to read it in plain words."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from saddlelab.errors import InputError

# Only a colon after the extension counts, so that C:\data\a.csv stays whole.
_NAMED_PART = re.compile(r"(.*\.(?:csv|tsv|txt|npy|npz|mtx|mat|xlsx|parquet)):([^/\\]*)", re.I)


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the array or sheet named after it."""
    named = _NAMED_PART.fullmatch(source)
    file, part = named.groups() if named else (source, None)
    # Path.expanduser raises on a name like ~$book.xlsx.
    return Path(os.path.expanduser(file)), part or None  # noqa: PTH111


@contextmanager
def reading(path: Path, suffixes: Sequence[str]) -> Iterator[None]:
    try:
        _check_file(path, suffixes)
        with warnings.catch_warnings():
            # openpyxl warns of every style and extension that it drops.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path.name} cannot be opened: permission denied") from None
    except Exception as error:
        # The libraries report a damaged file with exceptions of almost every type.
        raise InputError(
            f"{path.name} is damaged, or is not a {path.suffix} file ({error}); save it again"
        ) from error


def _check_file(path: Path, suffixes: Sequence[str]) -> None:
    name = path.name or str(path)
    if not path.exists():
        raise InputError(f"{name} was not found in {path.absolute().parent}")
    if not path.is_file():
        raise InputError(f"{name} is {'a folder, ' * path.is_dir()}not a file")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{name} is not in a known format; save it as {', '.join(suffixes)}")
    if path.stat().st_size == 0:
        raise InputError(f"{name} is empty")
