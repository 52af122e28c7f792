"""How large a matrix may be, for both the problems and the readers of files."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Of a matrix whose SVD is taken, which at this size already needs a minute or so.
MAX_SIDE = 5000
MOST_COORDINATES = 1000  # for intervals: each seed keeps several dense Jacobians


def free_memory() -> int:
    return min([psutil.virtual_memory().available, *_cgroup_limits()])


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of this process's group and all above it. A container sets one, and so does Slurm."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.is_file() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        below = Path(group.lstrip("/"))
        for level in (below, *below.parents):
            with suppress(OSError, ValueError):  # no limit here
                yield int((root / "sys/fs/cgroup" / controllers / level / name).read_text())
