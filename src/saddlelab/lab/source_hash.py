"""A hash of just that part of saddlelab's source which can alter a job's numbers.

Comments and docstrings do not count. Nor do other methods and problems, or the code that
tracks, stores and draws.
"""

import hashlib
import re
from collections.abc import Collection
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_ALWAYS = ("lab.build", "lab.start", "lab.objective", "theory.notes")
_NUMERICAL: tuple[str, ...] = (
    "theory",
    "backends",
    "engine",
    "schedules",
    "optimizers",
    "problems",
)
_NUMERICAL += ("game", "trees", "data", "core", "torch_optim", "lab.loops")
_ONLY_SHOWS, _READERS = ("engine.progress",), "data.readers"
_TEXT = r'''""".*?"""|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*\''''
_COMMENT = re.compile(rf"(?P<kept>{_TEXT})|#[^\n]*", re.S)
_DOCSTRING = re.compile(rf'(?:\A|(?<=:) *\n)\s*""".*?"""|(?P<kept>{_TEXT})', re.S)
_IMPORT = re.compile(r"from saddlelab\.([\w.]+) import (\([^)]*\)|.*)")


def source_hash(problem: object, optimizer: object, inputs: Collection[str]) -> str:
    """`inputs` are the keys that name a user's files."""
    used = [problem, optimizer, getattr(optimizer, "fast_rule", None)]
    while inner := getattr(used[0], "inner", None):
        used.insert(0, inner)
    kinds = [kind for part in used for kind in type(part).__mro__]
    modules = {kind.__module__.removeprefix("saddlelab.") for kind in kinds}
    if any(key.endswith(".factory") for key in inputs):  # their code may use any of ours
        files = [*_ROOT.glob("optimizers/*.py"), *_ROOT.glob("problems/**/*.py")]
        modules |= {".".join(file.relative_to(_ROOT).with_suffix("").parts) for file in files}
    return _hash(frozenset(modules), bool(inputs))


def loop_source_hash() -> str:
    """A user's loop may use any of the torch optimizers."""
    return _hash(frozenset({"torch_optim", "lab.loops.run"}), False)


@cache
def _hash(modules: frozenset[str], reads: bool) -> str:
    waiting, found = [*_ALWAYS, *(name for name in modules if name.startswith(_NUMERICAL))], {}
    while waiting:
        if (name := waiting.pop()) not in found and name not in _ONLY_SHOWS:
            found[name], imports = _read(name)
            numerical = [other for other in imports if other.startswith(_NUMERICAL)]
            waiting += [other for other in numerical if reads or not other.startswith(_READERS)]
    found |= {file.name: file.read_text("utf-8") for file in _ROOT.glob("backends/*/*.h")}
    return hashlib.sha256("".join(found[name] for name in sorted(found)).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """Its code, and what it may import from the package. Both are empty if it is no module."""
    stem = _ROOT.joinpath(*module.split("."))
    file = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    if not file.is_file():
        return "", []
    code, imports = bare_code(file.read_text("utf-8")), []
    for source, names in _IMPORT.findall(code):
        imports += [source, *(f"{source}.{name}" for name in re.findall(r"\w+", names))]
    return code, imports


def bare_code(source: str) -> str:
    """Without comments, docstrings and empty lines. Parsing would add 0.4 s to every command."""
    for pattern in (_COMMENT, _DOCSTRING):
        source = pattern.sub(lambda match: match["kept"] or "", source)
    return "\n".join(line.rstrip() for line in source.splitlines() if line.strip())
