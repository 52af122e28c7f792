"""Tells a full or a read-only disk from the many errors that libraries make of them."""

import errno
import os
from collections.abc import Iterator

FULL = "the disk is full"
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_DENIED = (errno.EACCES, errno.EROFS)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def is_full(error: BaseException) -> bool:
    return any(
        getattr(cause, "errno", None) in _NO_SPACE
        or getattr(cause, "sqlite_errorname", None) == "SQLITE_FULL"
        for cause in _causes(error)
    )


def is_read_only(error: BaseException) -> bool:
    """A file that may not be read raises the same error, and is another matter."""
    return any(
        isinstance(cause, OSError)
        and cause.errno in _DENIED
        and cause.filename is not None
        and (os.access(cause.filename, os.R_OK) or not os.access(cause.filename, os.F_OK))
        for cause in _causes(error)
    )


def reason(error: BaseException) -> str:
    return FULL if is_full(error) else getattr(error, "strerror", "") or str(error)
