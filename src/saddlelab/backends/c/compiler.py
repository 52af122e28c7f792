"""Turns C text into a function, with the machine's own compiler."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

from saddlelab.backends.refusals import CannotCompile

_INSTRUCTION_SETS = {
    "AVX512": (64, ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"]),
    "AVX2": (32, ["-mavx2", "-mfma"]),
}
VECTOR_BYTES, _FLAGS = _INSTRUCTION_SETS.get(torch.backends.cpu.get_cpu_capability(), (16, []))
_folders: list[tempfile.TemporaryDirectory] = []


def find_compiler() -> list[str] | None:
    named = os.environ.get("CC", "").strip() or "cc"
    command = [named]  # a path may have spaces
    if not shutil.which(named):
        with suppress(ValueError):  # an open quote
            command = shlex.split(named.replace("\\", r"\\") if sys.platform == "win32" else named)
    return command if shutil.which(command[0]) else None


def compile_kernel(source: str) -> Any:
    """Its function `advance`, which takes two pointers and five integers."""
    compiler = find_compiler()
    if compiler is None:
        raise CannotCompile("no C compiler was found")
    function = _build(tuple(compiler), source).advance
    function.argtypes, function.restype = [ctypes.c_void_p] * 2 + [ctypes.c_int64] * 5, None
    return function


@cache
def _build(compiler: tuple[str, ...], source: str) -> ctypes.CDLL:
    flags = ["-O2", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", *_FLAGS]
    try:
        # Windows and NFS do not let a loaded library be deleted. There it stays until the end.
        _folders.append(
            tempfile.TemporaryDirectory(prefix="saddlelab-", ignore_cleanup_errors=True)
        )
        library = str(Path(_folders[-1].name, "kernel.so"))
        command = [*compiler, *flags, "-x", "c", "-", "-o", library, "-lm"]
        subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        loaded = ctypes.CDLL(library)
        shutil.rmtree(_folders[-1].name, ignore_errors=True)  # a forked worker would leave it
        return loaded
    except subprocess.CalledProcessError as error:
        said = " ".join(error.stderr.split())[:200]
        raise CannotCompile(f"the C compiler failed: {said}") from error
    except OSError as error:
        raise CannotCompile(
            f"compiled code cannot be run from the temporary folder ({error}); "
            "set TMPDIR to one that allows it"
        ) from error
