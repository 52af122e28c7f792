"""Hands a trace to `torch.compile`, and keeps the code for later runs."""

import getpass
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap
from tqdm import tqdm

from saddlelab.engine.games import rewrites
from saddlelab.engine.games.trace import Trace, first_line, retraced
from saddlelab.engine.native.program import CannotCompile, Untraceable

Function = Callable[..., Sequence[Tensor]]
Dims = tuple[int | None, ...]

# None may change the C++ compiler's flags: stored code is built again without these.
_OPTIONS: dict[str, Any] = {"cpp_wrapper": True, "size_asserts": False, "cpp.min_chunk_size": 256}
_QUIET_SECONDS, _REMINDER_SECONDS = 3, 20
_LOADED: dict[str, dict[int, Function]] = {}  # a search's batches share them


def check_compiler() -> None:
    usual = "clang++" if sys.platform == "darwin" else "g++"
    if not shutil.which(os.environ.get("CXX") or usual):
        raise CannotCompile("no C++ compiler was found")


class Compiled:
    """`vmap(trace.graph, dims)`, for some numbers of rows. A call checks no shape or stride."""

    def __init__(self, trace: Trace, dims: Dims) -> None:
        self._trace, self._dims = trace, dims
        ours = [file.read_text(encoding="utf-8") for file in Path(__file__).parent.glob("*.py")]
        machine = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
        everything = trace.key, dims, sorted(ours), machine, torch.__version__, sys.version
        self._key = hashlib.sha256(repr(everything).encode()).hexdigest()
        self.sizes = _LOADED.setdefault(self._key, {})

    def add(self, inputs: Sequence[Tensor]) -> None:
        rows = len(inputs[0])
        file = _folder() / f"{self._key}-{rows}"
        try:
            with _announced(rows), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                function = _load(file, inputs) or self._compile(file, inputs)
        except Untraceable:
            raise
        except Exception as error:
            raise CannotCompile(f"torch.compile failed: {first_line(error)}") from error
        self.sizes[rows] = function

    def _compile(self, file: Path, inputs: Sequence[Tensor]) -> Function:
        graph, dims = self._trace.graph, self._dims

        def one_row(*given: Tensor) -> list[Tensor]:
            rows = (t if dim is None else t[0] for t, dim in zip(given, dims, strict=True))
            return [result[None] for result in graph(*rows)]

        batched = vmap(graph, dims) if len(inputs[0]) > 1 else one_row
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


def _load(file: Path, inputs: Sequence[Tensor]) -> Function | None:
    """None if it is missing, damaged, or another user's: loading it runs code."""
    with suppress(Exception), file.open("rb") as stored:
        if os.fstat(stored.fileno()).st_uid == os.getuid():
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
