"""A hash of just that part of saddlelab's source which can alter a job's numbers.

Comments, docstrings and layout do not count. Nor do other methods and problems, or the code that
tracks, stores and draws.
"""

import ast
import hashlib
from collections.abc import Collection
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_ALWAYS = ("lab.build", "lab.start", "lab.objective", "theory.notes")
_NUMERICAL = ("engine", "theory", "schedules", "optimizers", "problems", "generators", "scales")
_ONLY_SHOWS = ("engine.progress",)


def source_hash(problem: object, optimizer: object, inputs: Collection[str]) -> str:
    """`inputs` are the keys that name a user's files."""
    used = [problem, optimizer, getattr(optimizer, "fast_rule", None)]
    while inner := getattr(used[0], "inner", None):
        used.insert(0, inner)
    modules = {
        kind.__module__.removeprefix("saddlelab.") for part in used for kind in type(part).__mro__
    }
    if any(key.endswith(".factory") for key in inputs):  # their code may use any of ours
        files = [*_ROOT.glob("optimizers/*.py"), *_ROOT.glob("problems/*.py")]
        modules |= {f"{file.parent.name}.{file.stem}" for file in files}
    return _hash(frozenset(modules), (*_NUMERICAL, *["readers"] * bool(inputs)))


@cache
def _hash(modules: frozenset[str], layers: tuple[str, ...]) -> str:
    waiting, found = [*_ALWAYS, *(name for name in modules if name.startswith(layers))], {}
    while waiting:
        if (name := waiting.pop()) not in found and name not in _ONLY_SHOWS:
            found[name], imports = _read(name)
            waiting += [other for other in imports if other.startswith(layers)]
    found |= {file.name: file.read_text("utf-8") for file in _ROOT.glob("engine/*/*.[ch]")}
    return hashlib.sha256("".join(found[name] for name in sorted(found)).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """Its code, and what it may import from the package. Both are empty if it is no module."""
    stem = _ROOT.joinpath(*module.split("."))
    file = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    if not file.is_file():
        return "", []
    words, imports = [], []
    waiting: list[object] = [ast.parse(file.read_bytes())]
    while waiting:  # several times as fast as `ast.dump`
        node = waiting.pop()
        if isinstance(node, list):
            parts = [part for part in node if not _is_docstring(part)]
            words.append(str(len(parts)))
            waiting += parts
        elif isinstance(node, ast.AST):
            words.append(type(node).__name__)
            waiting += [getattr(node, field, None) for field in node._fields]
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("saddlelab."):
                source = str(node.module).removeprefix("saddlelab.")
                imports += [source, *(f"{source}.{alias.name}" for alias in node.names)]
        else:
            words.append(repr(node))
    return " ".join(words), imports


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
