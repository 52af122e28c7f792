"""Hands a trace to `torch.compile`, and keeps the code for later runs."""

import getpass
import hashlib
import os
import shutil
import struct
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap
from tqdm import tqdm

from saddlelab.backends.costs import COLD_COMPILE, Cost
from saddlelab.backends.refusals import CannotCompile
from saddlelab.backends.traced import rewrites
from saddlelab.backends.traced.trace import retraced
from saddlelab.core.errors import Refusal, first_line

Function = Callable[..., Sequence[Tensor]]
Dims = tuple[int | None, ...]

# None may change the C++ compiler's flags: stored code is built again without these.
_OPTIONS: dict[str, Any] = {"cpp_wrapper": True, "size_asserts": False, "cpp.min_chunk_size": 256}
_OPTIONS["pattern_matcher"] = False  # it would undo the rewrites, and slows compiling
_QUIET_SECONDS, _REMINDER_SECONDS = 3, 20
_LOADED: dict[str, dict[int, Function]] = {}  # a search's batches share them


def check_compiler() -> None:
    usual = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    if not shutil.which(os.environ.get("CXX") or usual):
        raise CannotCompile("no C++ compiler was found")


class _Called(torch.autograd.Function):
    """Within it a warning of torch's is Python's, shown once. Otherwise each call prints it."""

    @staticmethod
    def forward(context: Any, function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(function(*inputs))


class Rows:
    """`vmap(graph(), dims)`. `key` stands for the graph, which stored code does without."""

    def __init__(self, key: str, graph: Callable[[], Function], dims: Dims) -> None:
        self._key, self._graph, self._dims = key, cache(graph), dims
        self._chosen: dict[int, Function] = {}  # by the number of rows that is asked for

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        return _Called.apply(vmap(self._graph(), self._dims), *inputs)

    def compiled(self, cost: Cost, calls: float, *inputs: Tensor) -> Sequence[Tensor]:
        """It checks no shape or stride. `calls` is about how many are still to come."""
        if (wanted := inputs[0].shape[0]) not in self._chosen:
            self._chosen[wanted] = self._choose(cost, calls, inputs)
        return self._chosen[wanted](*inputs)

    def _choose(self, cost: Cost, calls: float, inputs: Sequence[Tensor]) -> Function:
        """Code for this many rows, unless some for a few more is at hand.

        Once settings have dropped out, new code must repay itself within the calls that are left.
        """
        ours = [
            file.read_text(encoding="utf-8") for file in Path(__file__).parents[1].rglob("*.py")
        ]
        machine = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
        everything = self._key, self._dims, sorted(ours), machine, torch.__version__, sys.version
        key, wanted = hashlib.sha256(repr(everything).encode()).hexdigest(), len(inputs[0])
        loaded = _LOADED.setdefault(key, {})

        def seconds(rows: int) -> float:
            running = calls * -(-wanted // rows) * cost.compiled(rows)
            return running + COLD_COMPILE * (rows not in loaded)

        if self._chosen:
            rows = min([wanted, *loaded], key=seconds)
        else:
            rows = min((n for n in loaded if wanted <= n <= 1.5 * wanted), default=wanted)
        if rows not in loaded:
            loaded[rows] = self._made(_folder() / f"{key}-{rows}", inputs)
        return loaded[rows] if rows == wanted else partial(self._in_tiles, loaded[rows], rows)

    def _in_tiles(self, function: Function, size: int, *inputs: Tensor) -> list[Tensor]:
        """The last tile is filled up with copies of the last row."""
        count, pairs = len(inputs[0]), list(zip(inputs, self._dims, strict=True))
        rows = torch.arange(-(-count // size) * size, device=inputs[0].device).clamp(max=count - 1)
        tiles = [
            function(*(t if dim is None else t[tile] for t, dim in pairs))
            for tile in rows.split(size)
        ]
        return [torch.cat(parts)[:count] for parts in zip(*tiles, strict=True)]

    def _made(self, file: Path, inputs: Sequence[Tensor]) -> Function:
        _delete_cut_off_libraries(cache_folder := file.parents[1])
        try:
            with _announced(len(inputs[0])), warnings.catch_warnings(action="ignore"):
                return _load(file, inputs) or self._compile(file, inputs)
        except Refusal:
            raise
        except Exception as error:
            advice = f". If torch's cache is damaged, delete {cache_folder}"
            raise CannotCompile(f"torch.compile failed: {first_line(error)}{advice}") from error

    def _compile(self, file: Path, inputs: Sequence[Tensor]) -> Function:
        graph, dims = self._graph(), self._dims

        def one_row(*given: Tensor) -> list[Tensor]:
            rows = (t if dim is None else t[0] for t, dim in zip(given, dims, strict=True))
            return [result[None].contiguous() for result in graph(*rows)]

        def all_rows(*given: Tensor) -> list[Tensor]:
            return [result.contiguous() for result in vmap(graph, dims)(*given)]

        batched = all_rows if len(inputs[0]) > 1 else one_row
        table = rewrites.FOR_THE_CPU if inputs[0].is_cpu else rewrites.FOR_ANY_DEVICE
        forward = retraced(batched, inputs, table).forward
        # Ahead of time, since a call then skips some 100 µs of checks: half of a small game's time.
        options = _OPTIONS | {"guard_filter_fn": torch.compiler.skip_all_guards_unsafe}
        lazy: Any = torch.compile(_calling(forward), fullgraph=True, dynamic=False, options=options)
        function = lazy.aot_compile((tuple(inputs), {}))
        function.disable_guard_check()
        function(*inputs)
        with suppress(Exception):  # then the next run compiles again
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            function.save_compiled_function(str(file), external_data={"forward": forward})
        return function


def _calling(forward: Function) -> Function:
    def call(*inputs: Tensor) -> Sequence[Tensor]:
        return forward(*inputs)

    return call


def _folder() -> Path:
    """Within torch's own cache, so that there is one place to move or to clear."""
    usual = Path(tempfile.gettempdir(), "torchinductor")
    with suppress(KeyError, OSError):  # in a container the user may have no name
        usual = usual.with_name(f"torchinductor_{getpass.getuser()}")
    return Path(os.environ.get("TORCHINDUCTOR_CACHE_DIR") or usual, "saddlelab")


def _delete_cut_off_libraries(folder: Path) -> None:
    """To load one ends the process with a bus error. An ELF file's header says where it ends."""
    for library in folder.glob("*/*.so"):
        with suppress(OSError), library.open("rb") as file:
            header = file.read(64).ljust(64, b"\0")
            sections, size, count = struct.unpack_from("<Q10xHH", header, 40)
            end = sections + size * count
            if header.startswith(b"\x7fELF\2\1") and library.stat().st_size < end:
                library.unlink()


def _load(file: Path, inputs: Sequence[Tensor]) -> Function | None:
    """None if it is missing, damaged, or another user's: loading it runs code."""
    with suppress(Exception), file.open("rb") as stored:
        # Windows has no such owners, and a temporary folder for each user.
        if not hasattr(os, "getuid") or os.fstat(stored.fileno()).st_uid == os.getuid():
            function: Any = torch.compiler.load_compiled_function(
                stored, external_data={"forward": None}
            )
            function.disable_guard_check()
            function(*inputs)
            return function
    return None


@contextmanager
def _announced(rows: int) -> Iterator[None]:
    done, began = threading.Event(), time.monotonic()
    what = "one trajectory" if rows == 1 else f"{rows} trajectories"

    def remind() -> None:
        wait = _QUIET_SECONDS
        while not done.wait(wait):
            tqdm.write(
                f"Compiling the game for {what}, {time.monotonic() - began:.0f} s so far. "
                "Later runs reuse the code; run.compile=false does without.",
                sys.stderr,
            )
            wait = _REMINDER_SECONDS

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()
