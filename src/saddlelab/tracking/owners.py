"""Tells whether the process behind a run or a trial is still alive.

Each process holds a file lock, which the system lets go however the process ends.
"""

import socket
import uuid
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout

from saddlelab.tracking.location import LEDGER

_held: list[FileLock] = []


@cache
def this_owner(home: Path) -> str:
    path = home / LEDGER / "owners" / f"{uuid.uuid4().hex}.lock"
    _held.append(FileLock(path, thread_local=False))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _held[-1].acquire()
    except OSError:  # in a read-only folder; without a lock, nobody can tell that it has ended
        return f"{socket.gethostname()}:{path.stem}"
    return f"{socket.gethostname()}:{path}"


def is_this_process(owner: str) -> bool:
    return any(lock.lock_file == owner.partition(":")[2] for lock in _held)


def has_ended(owner: str, home: Path) -> bool:
    """False where that cannot be known, as for a process on another machine."""
    host, _, name = owner.partition(":")
    path = Path(name)
    if host != socket.gethostname() or path.parts[-3:-1] != (LEDGER, "owners"):
        return False
    moved = home / LEDGER / "owners" / path.name  # if the folder was renamed since
    path = moved if moved.exists() and not path.exists() else path
    if not path.parent.is_dir() or is_this_process(owner):
        return False
    try:
        with FileLock(path, timeout=0):
            return True
    except (Timeout, OSError):
        return False
