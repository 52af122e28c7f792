import ast
import io
import tokenize
from pathlib import Path

import saddlelab
from saddlelab.lab import source_hash

ROOT = Path(saddlelab.__file__).parent
LAYERS = (*source_hash._NUMERICAL, *source_hash._ALWAYS)


def words(source):
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    return [t for t in tokens if t.string.strip() and t.type != tokenize.COMMENT]


def test_only_comments_and_docstrings_are_left_out_and_every_import_is_seen():
    files = {".".join(f.relative_to(ROOT).with_suffix("").parts): f for f in ROOT.rglob("*.py")}
    hashed = {name: file.read_text() for name, file in files.items() if name.startswith(LAYERS)}
    assert len(hashed) > 100
    for name, source in hashed.items():
        nodes = list(ast.walk(ast.parse(source)))
        statements = [n.value for n in nodes if isinstance(n, ast.Expr)]
        docstrings = {n.lineno for n in statements if isinstance(getattr(n, "value", 0), str)}
        expected = "".join(t.string for t in words(source) if t.start[0] not in docstrings)
        code, imports = source_hash._read(name.removesuffix(".__init__"))
        assert "".join(code.split()) == "".join(expected.split()), name
        named = [n.module for n in nodes if isinstance(n, ast.ImportFrom)]
        named += [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        assert {m.removeprefix("saddlelab.") for m in named if "saddlelab" in m} <= set(imports)
