"""Keeps Python's garbage collector from walking the imported libraries again and again."""

import gc
import sys
from functools import cache


@cache
def freeze_imports() -> None:
    """From now on, what survives an import is never walked. With torch and MLflow that saves 3 s.

    Whatever is made after the imports is collected as usual.
    """
    known = 0

    def after_collection(phase: str, _: dict[str, int]) -> None:
        nonlocal known
        if phase == "stop" and len(sys.modules) > known:
            known = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(after_collection)
