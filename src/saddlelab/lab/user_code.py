"""Loads the code that a `factory` key names, and reports its mistakes at the user's own line."""

import ast
import importlib
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from saddlelab.core.errors import InputError, suggest
from saddlelab.lab.job import digest, file_hash

_EXAMPLES = {
    "check": "method.py:MyMethod",
    "problem.factory": "game.py:make",
    "optimizer.factory": "method.py:MyMethod",
}
_LIBRARIES = (Path(__file__).parents[1], Path(os.__file__).parent)  # saddlelab's and Python's
_INSTALLED = ("site-packages", "dist-packages")
_ENVIRONMENT_MARKS = ("pyvenv.cfg", "conda-meta")
# Signs of an import that reading cannot follow.
_COMPUTED = re.compile(rb"import_module|__import__|spec_from_file|run_path|addsitedir|sys\.path")
_folders: set[Path] = set()  # of the files loaded so far
_behind: dict[Path | str, list[Path]] = {}  # what each of those files or modules may run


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
        module, code = _run_file(path.resolve(), home, env)
    else:
        module, code = _import(key, source, home)
    if not callable(getattr(module, name, None)):
        homes = {key: getattr(value, "__module__", "") for key, value in vars(module).items()}
        own = [key for key in homes if homes[key] == module.__name__]
        raise InputError(f"{key}: {source} defines no {name}. {suggest(name, own)}")
    return getattr(module, name), code


@cache
def _run_file(path: Path, home: Path, env: str) -> tuple[ModuleType, str]:
    _folders.add(path.parent)
    offer_imports(path.parent)
    module = ModuleType(f"saddlelab_user_{digest(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Compiled afresh: a cached .pyc can miss an edit made within the same second.
    code, arguments = compile(path.read_bytes(), path, "exec", dont_inherit=True), sys.argv
    sys.argv = [str(path)]  # a script may parse its own arguments at its top level
    try:
        exec(code, vars(module))
    finally:
        sys.argv = arguments
    return module, _code_hash(path, path.parent, home)


def offer_imports(folder: Path) -> None:
    """Last on the path, so that its files shadow nothing."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


@cache
def _import(key: str, name: str, home: Path) -> tuple[ModuleType, str]:
    offer_imports(home)
    try:
        spec = find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None or not spec.origin:
        raise InputError(f"{key}: {name} is neither a .py file nor a module")
    file = Path(os.path.normpath(spec.origin))
    depth = name.count(".") - (spec.submodule_search_locations is None)
    _folders.add(folder := file.parents[max(depth, 0)])  # that of its outermost package
    return importlib.import_module(name), _code_hash(file, folder, home, name)


def _code_hash(first: Path, folder: Path, home: Path, name: str = "") -> str:
    _behind[name or first] = files = _code_files(first, folder, home, name)
    return digest([*map(file_hash, files)])


def files_behind(factory: str, home: Path) -> list[Path]:
    """The user's files that a factory, once loaded, may run."""
    source = factory.rpartition(":")[0]
    key = (home / Path(source).expanduser()).resolve() if source.endswith(".py") else source
    return [file for file in _behind.get(key, ()) if not is_library(str(file))]


def files_behind_object(value: Any) -> list[Path]:
    """Those that define an object's class, and the script that is running. A notebook has none."""
    names = ("__main__", type(value).__module__, getattr(value, "__module__", ""))
    files = {Path(f) for name in names if (f := getattr(sys.modules.get(name), "__file__", None))}
    own = (file.resolve() for file in files if file.suffix == ".py" and not is_library(str(file)))
    return [found for file in own for found in _code_files(file, file.parent, Path.cwd())]


def _code_files(first: Path, folder: Path, home: Path, name: str = "") -> list[Path]:
    """A file and the user's files that it can import, even from inside a function.

    They are found by reading, so it does not matter which of them have been imported so far.
    """
    found, waiting = set(), [first, *_files_of(name)]
    everything = _python_files(folder)
    while waiting:
        file = Path(os.path.normpath(waiting.pop()))
        own = file == first or _is_own(file, folder) or _is_own(file, home)
        if own and file not in found and file.is_file():
            found.add(file)
            waiting += _imports(text := file.read_bytes(), file)
            if file == first:  # it has run, so what its top level does to the path is known
                text = re.sub(rb"(?m)^sys\.path", b"", text)
            if _COMPUTED.search(text):
                waiting += everything  # a generator, so the folder is walked once at most
    return [first, *sorted(found - {first}, key=str)]


def import_hashes(name: str) -> list[str]:
    """Of the user's files that importing this dotted name would run."""
    files = [file for file in _files_of(name) if file.is_file() and not is_library(str(file))]
    return [_code_hash(file, files[0].parent, Path.cwd()) for file in files]


def _imports(text: bytes, file: Path) -> Iterator[Path]:
    with suppress(SyntaxError, ValueError, IndexError):  # importing it will report the mistake
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    yield from _files_of(alias.name)
            elif isinstance(node, ast.ImportFrom):
                within = [str(file.parents[node.level - 1])] if node.level else None
                yield from (Path(package, "__init__.py") for package in within or ())
                for alias in node.names:
                    yield from _files_of(f"{node.module or ''}.{alias.name}".lstrip("."), within)


def _files_of(name: str, within: list[str] | None = None) -> Iterator[Path]:
    """Those that importing a dotted name would run. This runs none."""
    with suppress(ImportError, ValueError):
        for part in name.split("."):
            if part == "*":
                yield from (file for folder in within or () for file in Path(folder).glob("*.py"))
            spec = find_spec(part) if within is None else PathFinder.find_spec(part, within)
            if spec is None:
                return
            if spec.origin:
                yield Path(spec.origin)
            within = list(spec.submodule_search_locations or ())


def _python_files(folder: Path) -> Iterator[Path]:
    for place, inner, names in os.walk(folder):
        inner[:] = [n for n in inner if n[0] != "." and _is_own(Path(place, n, "_"), folder)]
        yield from (Path(place, name) for name in names if name.endswith(".py"))


def _is_own(file: Path, folder: Path) -> bool:
    """An environment in the user's folder is not their code, and nor is saddlelab."""
    return file.is_relative_to(folder) and not any(
        place in _LIBRARIES
        or place.name in _INSTALLED
        or (place != folder and any(os.path.lexists(place / mark) for mark in _ENVIRONMENT_MARKS))
        for place in file.parents
        if place.is_relative_to(folder)
    )


def is_library(file: str) -> bool:
    folders = Path(file).parents
    installed = any(f in _LIBRARIES or f.name in _INSTALLED for f in folders)
    return installed or file.startswith("<frozen ")


@contextmanager
def blaming_user_code() -> Iterator[None]:
    """Turns an exception that passed through a user's file into an error that names the line."""
    try:
        yield
    except Exception as error:
        own = [p for p in _places(error) if any(_is_own(Path(p[0]), f) for f in _folders)]
        if not own or os.environ.get("SADDLELAB_TRACEBACK"):
            raise
        raise _blamed(error, *own[-1]) from None


@contextmanager
def blaming_any_code() -> Iterator[None]:
    """For a block in which all that goes wrong is the user's, wherever their code lives."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if os.environ.get("SADDLELAB_TRACEBACK"):
            raise
        places = _places(error)
        own = [place for place in places if not is_library(place[0])] or places
        raise _blamed(error, *own[-1]) from None


def _places(error: BaseException) -> list[tuple[str, int | None, str | None]]:
    places = [(f.filename, f.lineno, f.line) for f in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno, error.text))
    return places


def _blamed(error: BaseException, file: str, number: int | None, text: str | None) -> InputError:
    what = error.msg if isinstance(error, SyntaxError) else str(error)
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return InputError(f"{Path(file).name}, line {number}: {kind}{what}\n    {(text or '').strip()}")
