import re
from pathlib import Path

import pytest

from saddlelab import InputError
from saddlelab.core import private_names

# `make test` does not install Ray.
NAMES = [
    pytest.param(n, marks=[pytest.mark.integration] * n.startswith("ray."))
    for n in private_names.NAMES
]


@pytest.mark.parametrize("name", NAMES)
def test_each_is_still_there(name):
    assert private_names.find(name) is not None


def test_a_missing_one_is_explained(monkeypatch):
    monkeypatch.delattr("torch._foreach_neg_")
    with pytest.raises(
        InputError, match=r"torch has no torch\._foreach_neg_, which saddlelab needs"
    ):
        private_names.torch_foreach()


def test_no_other_is_used():
    source = Path(private_names.__file__)
    private = re.compile(r"\b(torch|hydra\w*|omegaconf|optuna|mlflow|ray)(\.\w+)*\._[a-zA-Z]")
    private_import = re.compile(r"^\s*from (mlflow\.store|(?!saddlelab)\S+ import .*\b_[a-z])")
    lines = (
        line
        for file in source.parents[1].rglob("*.py")
        if file != source
        for line in file.read_text().splitlines()
        if not re.search(r'\b(find|require)\("', line)
    )
    assert not [line for line in lines if private.search(line) or private_import.search(line)]
