"""The real trainers, and two CPU ranks, against a plain loop. The scripts are in trainers/."""

import sys
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.integration
SCRIPTS = Path(__file__).parent / "trainers"
OFFLINE = {"HF_HUB_OFFLINE": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def start(lab, script, precision, more=""):
    words = f"'{SCRIPTS / script}' {precision} '{lab.home}' {more}"
    return lab.start(words, sys.executable, OFFLINE | {"OMP_NUM_THREADS": "1"})


def assert_equal_to_the_plain_loop(file, within):
    pairs = torch.load(file)
    assert len(pairs) == 36
    got, expected = ({case: pair[side] for case, pair in pairs.items()} for side in (0, 1))
    torch.testing.assert_close(got, expected, rtol=0, atol=within)


@pytest.mark.parametrize("precision", ["full", "bf16", "fp16"])
@pytest.mark.parametrize("trainer", ["lightning", "accelerate", "trainer"])
def test_a_trainer_follows_the_plain_loop(bare_lab, trainer, precision):
    bare_lab.finish(start(bare_lab, f"under_{trainer}.py", precision))
    assert_equal_to_the_plain_loop(bare_lab.home / "weights.pt", within=0)


@pytest.mark.parametrize("precision", ["full", "bf16"])
@pytest.mark.parametrize("wrapper", ["ddp", "fsdp"])
def test_two_ranks_follow_the_plain_loop(bare_lab, wrapper, precision):
    ranks = [start(bare_lab, "on_two_ranks.py", precision, f"{wrapper} {rank}") for rank in (0, 1)]
    for rank, process in enumerate(ranks):
        bare_lab.finish(process)
        # The ranks add their gradients up in another order.
        assert_equal_to_the_plain_loop(bare_lab.home / f"weights-{rank}.pt", within=2e-6)


def test_what_users_try_first_trains_or_names_the_form(bare_lab):
    assert "all as expected" in bare_lab.finish(start(bare_lab, "first_tries.py", "full"))


@pytest.mark.parametrize("precision", ["full", "bf16", "fp16"])
@pytest.mark.parametrize("under", ["lightning", "accelerate", "ddp"])
def test_a_lagrangian_has_the_same_bits_under_a_trainer_and_on_each_rank(
    bare_lab, under, precision
):
    ranks = range(2 if under == "ddp" else 1)
    for process in [start(bare_lab, "bounded.py", precision, f"{under} {rank}") for rank in ranks]:
        bare_lab.finish(process)
