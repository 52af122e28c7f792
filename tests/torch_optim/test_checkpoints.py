import copy
from pathlib import Path

import pytest
import torch

from saddlelab.core.errors import InputError
from saddlelab.torch_optim import DSEG, ExtraAdam, PowerLR

# {class name: checkpoint(game, method, midway=True)}, as format 1 wrote it. Never regenerate it.
SAMPLE = Path(__file__).parents[1] / "data" / "formats" / "torch-optim-1.pt"


def start(game, method):
    played = game(method)
    return played, PowerLR(played.optimizer, 0.2, 0.7, 9)


def checkpoint(game, method, midway):
    played, scheduler = start(game, method)
    played.run(range(10), scheduler)
    if midway:
        played.begin(10)
    return {
        "point": played.point,
        "optimizer": played.optimizer.state_dict(),
        "scheduler": scheduler.state_dict(),
    }


def resume(game, method, saved, midway):
    played, scheduler = start(game, method)
    played.place(saved["point"])
    played.optimizer.load_state_dict(saved["optimizer"])
    scheduler.load_state_dict(saved["scheduler"])
    if not midway:
        played.begin(10)
    played.end(10)
    scheduler.step()
    return played.run(range(11, 20), scheduler)


def unbroken(game, method):
    played, scheduler = start(game, method)
    return played.run(range(20), scheduler)


@pytest.mark.parametrize("midway", [False, True])
def test_ten_steps_and_ten_more_equal_twenty(game, method, midway, tmp_path):
    torch.save(checkpoint(game, method, midway), tmp_path / "saved.pt")
    saved = torch.load(tmp_path / "saved.pt", weights_only=True)
    assert resume(game, method, saved, midway) == unbroken(game, method)


def test_format_1_still_loads(game, method):
    saved = torch.load(SAMPLE, weights_only=True)[method.__name__]
    assert resume(game, method, saved, True) == pytest.approx(unbroken(game, method), abs=1e-12)


def test_format_1_goes_on_in_the_one_gradient_form(game, extragradient):
    saved = torch.load(SAMPLE, weights_only=True)[extragradient.__name__]
    paired, turns = game(extragradient), game(extragradient, one_gradient=True)
    for played in (paired, turns):
        played.place(saved["point"])
        played.optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        played.end(10)
    turns.optimizer.step(lambda: turns.loss(11).backward())
    turns.end(11)
    assert turns.point == paired.run([11])
    assert turns.optimizer.state_dict()["param_groups"][0]["format_version"] == 2


def test_format_1_keeps_a_parameter_that_sat_out_the_first_half(game):
    saved, played = torch.load(SAMPLE, weights_only=True)["DSEG"], game(DSEG)
    del saved["optimizer"]["state"][1]["extrapolated"]
    played.place(saved["point"])
    played.optimizer.load_state_dict(saved["optimizer"])
    played.optimizer.step()
    assert played.point == [*saved["optimizer"]["state"][0]["base"].tolist(), *saved["point"][2:]]


def test_the_residual_survives_a_checkpoint(game, optimistic):
    played, loaded = game(optimistic), game(optimistic)
    loaded.place(played.run(range(3)))
    loaded.optimizer.load_state_dict(played.optimizer.state_dict())
    with played.optimizer.residual(), loaded.optimizer.residual():
        assert loaded.point == played.point


def test_other_checkpoints_are_refused(game):
    played, scheduler = start(game, DSEG)
    newer = played.optimizer.state_dict()
    newer["param_groups"][0]["format_version"] = 3
    for saved, message in [
        (newer, "format version 3"),
        (game(ExtraAdam).optimizer.state_dict(), "saved by ExtraAdam, not DSEG"),
        (torch.optim.SGD([played.x]).state_dict(), "no format_version"),
        (scheduler.state_dict(), "no param_groups"),
    ]:
        with pytest.raises(InputError, match=message):
            played.optimizer.load_state_dict(saved)
    with pytest.raises(InputError, match="format version 2"):
        scheduler.load_state_dict(scheduler.state_dict() | {"format_version": 2})


def five_calls(game, method):
    played = game(method, one_gradient=True, constraint=("box", -2.2, 2.2))
    for call in range(5):
        played.loss(call).backward()
        played.optimizer.step()
    return played


def test_format_2_still_loads(game, method):
    # The point and the state_dict after five_calls, and after eval() where there is one.
    point, saved = torch.load(SAMPLE.with_stem("torch-optim-2"), weights_only=True)[method.__name__]
    loaded, unbroken = game(method), five_calls(game, method)
    loaded.place(point)
    loaded.optimizer.load_state_dict(saved)
    if hasattr(method, "train"):
        loaded.optimizer.train()
    for played in (loaded, unbroken):
        for call in range(5, 8):
            played.optimizer.step(lambda played=played, call=call: played.loss(call).backward())
    assert loaded.point == pytest.approx(unbroken.point, abs=1e-12)
