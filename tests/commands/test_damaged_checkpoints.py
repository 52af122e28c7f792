"""Damage under `.saddlelab/` is noticed, and never changes a number."""

import random
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lab import SMALL

from saddlelab.lab.resume import Checkpoint

SAMPLE = Path(__file__).parents[1] / "data" / "formats" / "checkpoint-1.pt"
SWEEP = f"run -m {SMALL} run.compile=false tracking.enabled=false"


def flipped(content, bit):
    changed = bytearray(content)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def plain(value):
    if isinstance(value, torch.Tensor):
        return value.dtype, value.shape, value.numpy().tobytes()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else repr(value)


def anywhere(content):
    bits = random.Random(0).sample(range(8 * len(content)), 300)
    return [flipped(content, bit) for bit in bits]


def in_the_directory(content):
    """Each bit of the zip's entry for one tensor."""
    entry = content.rindex(b"PK\1\2", 0, content.rindex(b"/data/0"))
    return [flipped(content, bit) for bit in range(8 * entry, 8 * (entry + 46))]


def cut_off(content):
    return [content[:size] for size in range(0, len(content), len(content) // 50)]


@pytest.mark.parametrize("damage", [anywhere, in_the_directory, cut_off])
def test_a_checkpoint_loads_as_it_was_saved_or_is_refused_in_one_line(tmp_path, caplog, damage):
    checkpoint = Checkpoint([SimpleNamespace(key="", home=tmp_path)])
    checkpoint.save({})
    (file,) = tmp_path.glob(".saddlelab/checkpoints/*.pt")
    shutil.copyfile(SAMPLE, file)
    saved, refused = plain(torch.load(SAMPLE)["run"]), 0
    assert plain(checkpoint.load()) == saved
    for content in damage(SAMPLE.read_bytes()):
        file.write_bytes(content)
        loaded = checkpoint.load()
        assert loaded is None or plain(loaded) == saved
        refused += loaded is None
    assert caplog.text.count("its jobs start again") == refused > 0


@pytest.mark.parametrize("content", [[], {"format": 1}, {"format": 3, "run": {}}])
def test_another_kind_of_file_is_refused(tmp_path, caplog, content):
    checkpoint = Checkpoint([SimpleNamespace(key="", home=tmp_path)])
    checkpoint.save({})
    torch.save(content, *tmp_path.glob(".saddlelab/checkpoints/*.pt"))
    assert checkpoint.load() is None
    assert "its jobs start again" in caplog.text


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("result.json", b'"jacobian_products": 0'),  # still valid JSON, with another number
        ("curves.parquet", b"PAR1"),
        ("final.npz", b".npy"),
        ("checksum", b""),
    ],
)
def test_a_damaged_kept_result_is_computed_again(bare_lab, name, near):
    bare_lab(SWEEP)
    (before,) = bare_lab.results()
    (file,) = bare_lab.home.glob(f".saddlelab/results/*/{name}")
    content = file.read_bytes()
    file.write_bytes(flipped(content, 8 * (content.rindex(near) + len(near) - 1)))
    text = bare_lab(SWEEP)
    assert (text.count("is damaged"), text.count("finished before")) == (1, 0)
    assert "finished before" in bare_lab(SWEEP)
    (after,) = bare_lab.results()
    assert after.jacobian_products == before.jacobian_products
    np.testing.assert_array_equal(after.curve(), before.curve())
