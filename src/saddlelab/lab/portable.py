"""Keeps the user's code and data in a result's folder, with the versions that it ran on."""

import ast
import logging
import os
import platform
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from saddlelab.lab.job import Request, file_hash
from saddlelab.lab.process import environment
from saddlelab.lab.recipe_files import CODE, ENVIRONMENT
from saddlelab.lab.source_hash import package_hash
from saddlelab.lab.user_code import blaming_user_code, files_behind, load, offer_imports
from saddlelab.results.atomic import write_json
from saddlelab.results.files import read_versioned

log = logging.getLogger(__name__)

_GROUPS = ("problem", "optimizer")
_PACKAGES = ("saddlelab", "torch", "numpy", "scipy", "optuna", "cmaes", "hydra-core", "mlflow")
_MOST_BYTES = 200_000_000
# Of a file that the code names. Others, such as a token's, should not be passed on unasked.
_DATA = (".csv", ".tsv", ".npy", ".npz", ".pt", ".mtx", ".mat", ".parquet", ".xlsx", ".arff", ".gz")


def versions() -> dict[str, str]:
    own = {"python": platform.python_version(), "saddlelab's source": package_hash()}
    return own | {name: version(name) for name in _PACKAGES}


def keep_inputs(requests: Sequence[Request], folder: Path, more: Iterable[Path] = ()) -> list[Path]:
    """Copies them into `code/`, placed as they were to each other and to the working folder."""
    home, own = requests[0].home, {file for request in requests for file in _code_of(request)}
    named = {text: path for request in requests for text, path in _named(request)}
    files = own | set(more)
    files |= {data for file in files for data in _data_named_in(file, home)} | set(named.values())
    for file in sorted(own):
        for name in sorted(
            {Path(text).name for text in _data_paths(file)} - {f.name for f in files}
        ):
            log.warning("%s names %s, which was not found, and so is not kept.", file.name, name)
    for file in sorted(large := {file for file in files if file.stat().st_size > _MOST_BYTES}):
        log.warning("%s is too large to keep with the results, so pass it on with them.", file.name)
    root = Path(os.path.commonpath([home, *(file.parent for file in files - large)]))
    code = folder / CODE
    if home.is_relative_to(code) and all(file.is_relative_to(code) for file in files - large):
        root = code  # it is being redone in place
    for file in files - large:
        (copy := code / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        with suppress(shutil.SameFileError):
            shutil.copyfile(file, copy)
    kept = {
        t: Path(os.path.relpath(p, home)).as_posix() for t, p in named.items() if p not in large
    }
    record = {"format": 1, "versions": versions(), "paths": kept}
    record["home"] = Path(CODE, home.relative_to(root)).as_posix()
    record["hashes"] = {file.name: file_hash(file) for file in sorted(large)}
    write_json(folder / ENVIRONMENT, record)
    return [folder / ENVIRONMENT]


def data_hashes(request: Request) -> dict[str, str]:
    """Of the data files that its code names."""
    with environment(request.env), blaming_user_code():
        for group in _GROUPS:
            if factory := request.config[group].get("factory"):
                load(f"{group}.factory", factory, request.home)
    files = {data for file in _code_of(request) for data in _data_named_in(file, request.home)}
    return {os.path.relpath(file, request.home): file_hash(file) for file in files}


def _code_of(request: Request) -> list[Path]:
    """Once it has been loaded."""
    factories = filter(None, (request.config[group].get("factory") for group in _GROUPS))
    return [file for factory in factories for file in files_behind(factory, request.home)]


def _named(request: Request) -> Iterator[tuple[str, Path]]:
    """Each file that a key names, by its text without any `:part`."""
    for value in (value for group in _GROUPS for value in request.config[group].values()):
        for text in (value, value.rpartition(":")[0]) if isinstance(value, str) else ():
            if text and (path := _file(request.home, text)):
                yield text, path


def _file(folder: Path, text: str) -> Path | None:
    with suppress(OSError, ValueError, RuntimeError):
        if (path := Path(os.path.normpath(folder / Path(text).expanduser()))).is_file():
            return path
    return None


def _data_named_in(file: Path, home: Path) -> Iterator[Path]:
    for text in _data_paths(file):
        yield from filter(None, (_file(folder, text) for folder in (home, file.parent)))


def _data_paths(file: Path) -> Iterator[str]:
    """Written as one string, or as strings that `/` or a call joins."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if Path(text := "/".join(_strings(node))).suffix in _DATA:
                yield text


def _strings(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Constant):
        return [node.value] if isinstance(node.value, str) else []
    parts = [node.left, node.right] if isinstance(node, ast.BinOp) else []
    parts = node.args if isinstance(node, ast.Call) else parts
    return [text for part in parts for text in _strings(part)]


def with_kept_files(config: dict[str, Any], folder: Path, unless_in: Path | None) -> dict[str, Any]:
    """With the folder's own copies, in place of any file that is not found from `unless_in`."""
    record = read_versioned(folder / ENVIRONMENT)
    offer_imports(home := (folder / record["home"]).absolute())

    def moved(value: Any) -> Any:
        for text, place in record["paths"].items() if isinstance(value, str) else ():
            if text in (value, value.rpartition(":")[0]) and (copy := _file(home, place)):
                if not (present := unless_in and _file(unless_in, text)):
                    return (str(copy) if unless_in else place) + value.removeprefix(text)
                if file_hash(present) != file_hash(copy):
                    log.warning("%s has changed since; the search ran %s.", text, copy)
        return value

    sections = {group: own for group in _GROUPS if isinstance(own := config.get(group), dict)}
    return config | {
        group: {k: moved(v) for k, v in own.items()} for group, own in sections.items()
    }
