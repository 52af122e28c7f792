"""What a training loop does around the rule."""

import copy
from itertools import accumulate

import pytest
import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

from saddlelab.core.errors import InputError
from saddlelab.torch_optim import DSEG, ExtraAdam, PowerLR


def test_closure_equals_two_calls_and_returns_the_first_loss(game, extragradient):
    played, halves = game(extragradient), [0, 1]
    first = played.loss(0).item()

    def closure():
        loss = played.loss(0, halves.pop(0))
        loss.backward()
        return loss

    with torch.no_grad():
        assert played.optimizer.step(closure).item() == first
    assert played.point == game(extragradient).run([0])


def test_a_failing_closure_leaves_the_base_point(game, extragradient):
    played, halves = game(extragradient), [0]
    start = played.point
    with pytest.raises(IndexError):
        played.optimizer.step(lambda: played.loss(0, halves.pop()).backward())
    assert played.point == start


def test_dseg_allocates_one_copy_of_the_parameters_and_no_more():
    params = [torch.ones(10_000, requires_grad=True) for _ in range(20)]
    for param in params:
        param.grad = torch.ones_like(param)
    optimizer = DSEG([{"params": params[:10]}, {"params": params[10:], "maximize": True}], 0.1, 0.5)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        for _ in range(3):
            optimizer.extrapolation()
            optimizer.step()
    events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    peak = max(accumulate(event.nbytes() for event in events))
    assert peak == pytest.approx(sum(param.nbytes for param in params), rel=0.01)


def test_gradients_in_one_pass_only(extragradient):
    first, second, never = (torch.ones(1, requires_grad=True) for _ in range(3))
    optimizer = extragradient([first, second, never], 0.1, 0.5)
    first.sum().backward()
    optimizer.extrapolation()
    assert first.item() == pytest.approx(0.5)
    optimizer.zero_grad()
    second.sum().backward()
    optimizer.step()
    assert (first.item(), second.item(), never.item()) == (1, pytest.approx(0.9), 1)


def test_half_steps_out_of_order(game, extragradient):
    played = game(extragradient)
    played.begin(0)
    with pytest.raises(InputError, match=r"called twice.*one_gradient=True"):
        played.begin(0)
    with pytest.raises(InputError, match=r"eval\(\) was called between"):
        played.optimizer.eval()
    played.end(0)
    played.end(1)
    with pytest.raises(InputError, match="no place in the one-gradient form"):
        played.begin(2)


def test_residual_leaves_the_run_as_it_was(game, optimistic):
    played = game(optimistic)
    before = played.run(range(3))
    with played.optimizer.residual():
        residual = played.point
        with played.optimizer.residual():
            assert played.point == residual != before
    with pytest.raises(InputError, match="inside residual"), played.optimizer.residual():
        played.optimizer.step()
    assert played.run(range(3, 6)) == game(optimistic).run(range(6))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "after_three"),
    [
        (lambda o: torch.optim.lr_scheduler.ExponentialLR(o, 0.5), (0.1 / 8, 0.3)),
        (lambda o: PowerLR(o, 0.5, 1.0, 0), (0.1 / 4, 0.3 / 2)),
        (lambda o: PowerLR(o, 0.0, 1.0, 2), (0.1 / 2, 0.3)),
    ],
)
def test_schedulers_move_the_stepsizes_once_a_step(game, method, make, after_three):
    played = game(method)
    played.run(range(3), make(played.optimizer))
    played.begin(3)
    for group in played.optimizer.param_groups:
        assert (group["lr"], group["explore_lr"]) == pytest.approx(after_three)


def scaled_step(played, scaler, step, overflow=None, unscale=False):
    for half in (0, 1):
        scaler.scale(played.loss(step, half)).backward()
        if half == overflow:
            played.y.grad[0] = float("inf")
        if unscale:
            scaler.unscale_(played.optimizer)
        scaler.step(played.optimizer, extrapolate=half == 0)
        scaler.update()


@pytest.mark.parametrize("unscale", [False, True])
@pytest.mark.parametrize("bad_step", [0, 2])
@pytest.mark.parametrize("half", [0, 1])
def test_an_overflow_skips_the_whole_step(game, extragradient, half, bad_step, unscale):
    played, scaler = game(extragradient), torch.amp.GradScaler("cpu", init_scale=1024)
    for step in range(5):
        scaled_step(played, scaler, step, half if step == bad_step else None, unscale)
    assert scaler.get_scale() == 512
    assert played.point == game(extragradient).run(s for s in range(5) if s != bad_step)


def test_an_overflow_skips_an_optimistic_step(game, optimistic):
    played, scaler = game(optimistic), torch.amp.GradScaler("cpu")
    for step in range(3):
        scaler.scale(played.loss(step, 1) * (float("inf") if step == 1 else 1)).backward()
        scaler.step(played.optimizer)
        scaler.update()
    assert played.point == game(optimistic).run([0, 2])


def test_a_disabled_scaler_changes_nothing(game, extragradient):
    played = game(extragradient)
    scaled_step(played, torch.amp.GradScaler("cpu", enabled=False), 0)
    assert played.point == game(extragradient).run([0])


def test_extrapolating_behind_the_scalers_back_is_refused(game):
    played, scaler = game(DSEG), torch.amp.GradScaler("cpu")
    scaler.scale(played.loss(0)).backward()
    played.optimizer.extrapolation()
    with pytest.raises(InputError, match="extrapolate=True"):
        scaler.step(played.optimizer)


def test_the_documented_batchnorm_recipe_counts_the_base_pass_only():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    once, batches = copy.deepcopy(model), torch.randn(2, 8, 2)
    once(batches[0])
    optimizer = DSEG(model.parameters(), 0.1, 0.5)
    model(batches[0]).exp().mean().backward()
    optimizer.extrapolation()
    kept = [buffer.clone() for buffer in model.buffers()]
    optimizer.zero_grad()
    model(batches[1]).exp().mean().backward()
    optimizer.step()
    for buffer, value in zip(model.buffers(), kept, strict=True):
        buffer.copy_(value)
    torch.testing.assert_close(list(model.buffers()), list(once.buffers()))
    assert not torch.equal(model[1].bias, once[1].bias)


def test_sparse_gradients_are_refused_before_anything_moves(method):
    model = nn.ModuleDict({"head": nn.Linear(2, 1), "words": nn.Embedding(3, 2, sparse=True)})
    before = copy.deepcopy(model.state_dict())
    optimizer = method(model.named_parameters(), 0.1, 0.3)
    with pytest.raises(InputError, match=rf"words\.weight: {method.__name__} .* sparse"):
        optimizer.step(lambda: model.head(model.words(torch.tensor(0))).backward())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "bad",
    [
        {"lr": -1},
        {"explore_lr": float("nan")},
        {"weight_decay": "0.1"},
        {"maximize": "no"},
        {"betas": 0.9},
        {"betas": (0.5, 1)},
        {"eps": -1},
        {"lr": torch.ones(2)},
        {"constraint": "ball"},
        {"constraint": ("box", 1, 0)},
        {"one_gradient": "yes"},
    ],
)
def test_a_bad_setting_is_named(bad):
    (key,), params = bad, [torch.ones(1, requires_grad=True)]
    with pytest.raises(InputError, match=f"^{key}: must"):
        ExtraAdam(params, **{"lr": 0.1, "explore_lr": 0.3} | bad)
    with pytest.raises(InputError, match=f"^{key}: must"):
        ExtraAdam([{"params": params} | bad], 0.1, 0.3)


def test_power_lr_refuses_bad_input(game):
    played = game(DSEG)
    with pytest.raises(InputError, match="offset: must be at least 0"):
        PowerLR(played.optimizer, 0, 1, -1)
    with pytest.raises(InputError, match="SGD has no explore_lr"):
        PowerLR(torch.optim.SGD([played.x]), 0, 1, 0)


@pytest.mark.parametrize("made_midway", [False, True])
def test_a_view_follows_its_parameter(made_midway):
    x = torch.ones(2, requires_grad=True)
    x.grad = torch.ones(2)
    optimizer = DSEG([x], 0.25, 0.5)
    view = None if made_midway else x.detach()[:1]
    optimizer.extrapolation()
    if made_midway:
        view = x.detach()[:1]
    assert view.item() == 0.5
    optimizer.step()
    assert view.item() == x[1].item() == 0.75
