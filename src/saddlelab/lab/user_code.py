"""Loads the code that a `factory` key names, and reports its mistakes at the user's own line."""

import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from saddlelab.core.errors import InputError, suggest
from saddlelab.lab.job import digest
from saddlelab.tracking.provenance import file_hash

_EXAMPLES = {"problem.factory": "game.py:make", "optimizer.factory": "method.py:MyMethod"}
_folders: set[Path] = set()  # of the files loaded so far


def load(key: str, factory: Any, home: Path, env: str = "") -> tuple[Any, str]:
    """The object at `file.py:name` or `package.module:name`, and a hash of its code.

    A file is run once for each `env`, since it may read the variables that a job sets.
    """
    source, _, name = str(factory or "").rpartition(":")
    if not source or not name.isidentifier():
        example = _EXAMPLES.get(key, "space.py:draw")
        raise InputError(f"{key}: must name a file and what to take from it, as in {example}")
    if source.endswith(".py"):
        path = home / Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"{key}: {path.name} was not found in {path.parent}")
        module, code = _run_file(path.resolve(), env)
    else:
        module, code = _import(key, source, home)
    if not callable(getattr(module, name, None)):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise InputError(f"{key}: {source} defines no {name}. {suggest(name, own)}")
    return getattr(module, name), code


@cache
def _run_file(path: Path, env: str) -> tuple[ModuleType, str]:
    _folders.add(path.parent)
    offer_imports(path.parent)
    module = ModuleType(f"saddlelab_user_{digest(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Compiled afresh: a cached .pyc can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module, digest([file_hash(path), *_hashes_of_imports(path.parent)])


def offer_imports(folder: Path) -> None:
    """Last on the path, so that its files shadow nothing."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import(key: str, name: str, home: Path) -> tuple[ModuleType, str]:
    offer_imports(home)
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None or not spec.origin:
        raise InputError(f"{key}: {name} is neither a .py file nor a module")
    folder = Path(spec.origin).resolve().parent
    _folders.add(folder)
    return importlib.import_module(name), digest(
        [file_hash(Path(spec.origin)), *_hashes_of_imports(folder)]
    )


def _hashes_of_imports(folder: Path) -> list[str]:
    loaded = [
        (name, vars(m).get("__file__"))
        for name, m in sys.modules.copy().items()
        if isinstance(m, ModuleType)
    ]
    files = {f for name, f in loaded if f and not name.startswith(("saddlelab", "__"))}
    return [
        file_hash(Path(file))
        for file in sorted(files)
        if _is_own(file, folder) and Path(file).is_file()
    ]


def _is_own(file: str, folder: Path) -> bool:
    """A virtual environment in the user's folder is not their code, and nor is saddlelab."""
    if not file.startswith(f"{folder}{os.sep}"):
        return False
    below = Path(file).relative_to(folder).parts
    return not {"site-packages", "saddlelab", "lib"} & set(below[:-1])


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def blaming_user_code() -> Iterator[None]:
    """Turns an exception that passed through a user's file into an error that names the line."""
    try:
        yield
    except Exception as error:
        places = [(f.filename, f.lineno, f.line) for f in traceback.extract_tb(error.__traceback__)]
        what = str(error)
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno, error.text))
            what = error.msg
        own = [p for p in places if any(_is_own(p[0], folder) for folder in _folders)]
        if not own or os.environ.get("SADDLELAB_TRACEBACK"):
            raise
        file, number, text = own[-1]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(
            f"{Path(file).name}, line {number}: {kind}{what}\n    {(text or '').strip()}"
        ) from None
