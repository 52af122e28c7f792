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
_CATALOGUE = ("optimizers", "problems", "trees")
_DEFINING = (
    *(f"core.{name}" for name in ("arrays", "derived", "domain", "noise", "penalties", "power")),
    *("core.problem", "core.sets", "engine.modifiers", "engine.oracle", "engine.plan"),
    *("engine.samples", "lab.objective", "lab.search.probe", "lab.search.sampling"),
    *("lab.search.space", "lab.ranking.searcher", "lab.ranking.terms", "lab.ranking.tuning"),
)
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
        modules |= _modules("optimizers/*.py") | _modules("problems/**/*.py")
    return _hash(frozenset(modules), bool(inputs))


def definition_hash(*kinds: type) -> str:
    """Of what defines a leaderboard's numbers for these built-in classes, whatever the back end."""
    modules = {
        base.__module__.removeprefix("saddlelab.") for kind in kinds for base in kind.__mro__
    }
    found = _reached(frozenset(name for name in modules if name.startswith(_CATALOGUE)), _CATALOGUE)
    return _digest(found | {name: _read(name)[0] for name in _DEFINING})


def package_hash() -> str:
    return _digest({name: _read(name)[0] for name in _modules("**/*.py")})


@cache
def _modules(pattern: str) -> set[str]:
    return {".".join(file.relative_to(_ROOT).with_suffix("").parts) for file in _ROOT.glob(pattern)}


def loop_source_hash() -> str:
    """A user's loop may use any of the torch optimizers."""
    return _hash(frozenset({"torch_optim", "lab.loops.run"}), False)


@cache
def _hash(modules: frozenset[str], reads: bool) -> str:
    first = frozenset({*_ALWAYS, *(name for name in modules if name.startswith(_NUMERICAL))})
    found = _reached(first, _NUMERICAL, () if reads else (_READERS,))
    return _digest(found | {f.name: f.read_text("utf-8") for f in _ROOT.glob("backends/*/*.h")})


def _reached(
    modules: frozenset[str], within: tuple[str, ...], outside: tuple[str, ...] = ()
) -> dict[str, str]:
    """The code of these modules, and of what they import."""
    waiting, found = list(modules), {}
    while waiting:
        if (name := waiting.pop()) not in found and name not in _ONLY_SHOWS:
            found[name], imports = _read(name)
            waiting += [n for n in imports if n.startswith(within) and not n.startswith(outside)]
    return found


def _digest(code: dict[str, str]) -> str:
    return hashlib.sha256("".join(code[name] for name in sorted(code)).encode()).hexdigest()[:16]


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
