"""The one-gradient form, and the closures that the closure form must take or refuse."""

import copy
import random

import pytest
import torch
from torch import nn

from saddlelab.core.errors import InputError
from saddlelab.torch_optim import DSEG, PowerLR


def take_turns(played, calls, scheduler=None):
    for call in calls:
        played.loss(*divmod(call, 2)).backward()
        played.optimizer.step()
        if scheduler:
            scheduler.step()
    return played.point


@pytest.mark.parametrize("asked", [False, True])
def test_two_calls_are_one_step_of_the_same_schedule(game, extragradient, asked):
    paired, turns = game(extragradient), game(extragradient, one_gradient=asked)
    expected = paired.run(range(9), PowerLR(paired.optimizer, 0.2, 0.7, 3))
    assert take_turns(turns, range(18), PowerLR(turns.optimizer, 0.2, 0.7, 3)) == expected


def test_one_gradient_calls_a_closure_once(game, method):
    played, losses = game(method, one_gradient=True), []

    def closure():
        losses.append(played.loss(*divmod(len(losses), 2)))
        losses[-1].backward()
        return losses[-1]

    assert [played.optimizer.step(closure) for _ in range(4)] == losses
    assert played.point == take_turns(game(method), range(4))


def test_one_gradient_is_not_a_groups_setting():
    with pytest.raises(InputError, match="not to a group"):
        DSEG([{"params": [torch.ones(1)], "one_gradient": True}])


@pytest.mark.parametrize("seed", range(20))
def test_evaluations_and_resumes_leave_the_run_as_it_was(game, extragradient, seed):
    played, coin = game(extragradient, one_gradient=True), random.Random(seed).random
    for call in range(12):
        if coin() < 0.5:
            for _ in range(2):
                played.optimizer.eval()
            assert played.point == game(extragradient).run(range(call // 2))
        if coin() < 0.5:
            saved, point = copy.deepcopy(played.optimizer.state_dict()), played.point
            played = game(extragradient, one_gradient=coin() < 0.5)
            played.optimizer.load_state_dict(saved)
            played.place(point)
        played.optimizer.train()
        assert played.optimizer.at_leading_point == call % 2
        take_turns(played, [call])
    assert played.point == game(extragradient).run(range(6))


def test_stepping_from_an_evaluated_point_is_refused(game):
    played = game(DSEG)
    take_turns(played, [0])
    played.optimizer.eval()
    with pytest.raises(InputError, match=r"Call optimizer\.train\(\)"):
        take_turns(played, [1])
    played.optimizer.train()
    assert take_turns(played, [1]) == game(DSEG).run([0])


@pytest.mark.parametrize("asked", [False, True])
@pytest.mark.parametrize("bad_call", [0, 1, 2])
def test_an_overflow_leaves_the_turn_to_the_next_batch(game, extragradient, bad_call, asked):
    played, scaler = game(extragradient, one_gradient=asked), torch.amp.GradScaler("cpu")
    for call in range(6):
        for factor in (float("inf"), 1)[call != bad_call :]:
            scaler.scale(played.loss(*divmod(call, 2)) * factor).backward()
            scaler.step(played.optimizer)
            scaler.update()
    assert played.point == game(extragradient).run(range(3))


@pytest.mark.parametrize("idle_call", [0, 1, 2, 3])
def test_an_optimizer_with_no_gradients_keeps_in_turn_with_the_others(extragradient, idle_call):
    def run(together):
        x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
        optimizers = [extragradient(p, 0.1, 0.5) for p in ([[x, y]] if together else [[x], [y]])]
        for call in range(6):
            x.grad, y.grad = y.detach().clone(), None if call == idle_call else -x.detach()
            for optimizer in optimizers:
                optimizer.step()
        return x.item(), y.item()

    assert run(together=False) == run(together=True)


def test_players_who_take_turns_on_one_optimizer_are_refused(game):
    played = game(DSEG)
    played.loss(0).backward(inputs=[played.y])
    played.optimizer.step()
    played.loss(0).backward(inputs=[played.x])
    with pytest.raises(InputError, match="all players' gradients"):
        played.optimizer.step()


def test_a_frozen_parameter_keeps_what_the_model_writes_in_it(w):
    optimizer = DSEG([w], 0.0, 0.5)
    clears_outside(w, optimizer)
    w.requires_grad_(False).grad = None
    optimizer.step(lambda: w.add_(1))
    assert w.tolist() == [3, 3]


def test_a_warm_up_from_zero_keeps_the_turns(game):
    played = game(DSEG)
    torch.optim.lr_scheduler.LambdaLR(played.optimizer, lambda step: step)
    take_turns(played, [0])
    assert played.optimizer.at_leading_point


@pytest.mark.parametrize("form", ["closure", "one_gradient"])
def test_autocast_sees_every_move(method, form):
    def run(cached):
        torch.manual_seed(0)
        model, rows = nn.Linear(4, 4), torch.randn(8, 4)
        optimizer = method(model.parameters(), 0.1, 0.5, one_gradient=form == "one_gradient")

        def closure():
            optimizer.zero_grad()
            model(rows).square().mean().backward()

        seen = []
        with torch.autocast("cpu", cache_enabled=cached):
            for _ in range(3):
                optimizer.step(closure)
                seen.append(model(rows))
            if hasattr(optimizer, "residual"):
                with optimizer.residual():
                    seen.append(model(rows))
            else:
                optimizer.eval()
                seen.append(model(rows))
                optimizer.train()
            return [*seen, model(rows), *model.parameters()]

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


@pytest.fixture
def w():
    return torch.ones(2, requires_grad=True)


def bowl(w):
    return w.square().sum() / 2


def clears_in_place(w, optimizer):
    optimizer.step(lambda: (optimizer.zero_grad(set_to_none=False), bowl(w).backward()))


def clears_outside(w, optimizer):
    optimizer.zero_grad()
    optimizer.step(lambda: bowl(w).backward())


def clears_outside_in_place(w, optimizer):
    optimizer.zero_grad(set_to_none=False)
    optimizer.step(lambda: bowl(w).backward())


def accumulates_inside(w, optimizer):
    optimizer.step(lambda: (optimizer.zero_grad(), [(bowl(w) / 2).backward() for _ in range(2)]))


def clears_between_two_losses(w, optimizer):
    optimizer.step(lambda: (w.sum().backward(), w.grad.zero_(), bowl(w).backward()))


def keeps_the_graph(w, optimizer):
    optimizer.zero_grad(set_to_none=False)
    optimizer.step(lambda: bowl(w).backward(create_graph=True))


def reuses_the_first_gradient(w, optimizer):
    calls = [lambda: (optimizer.zero_grad(), bowl(w).backward()), lambda: None]
    calls[0]()
    optimizer.step(lambda: calls.pop()())


def assigns(w, optimizer):
    optimizer.step(lambda: setattr(w, "grad", torch.autograd.grad(bowl(w), w)[0]))


def writes_in_place(w, optimizer):
    w.grad = torch.zeros(2) if w.grad is None else w.grad
    optimizer.step(lambda: w.grad.copy_(w.detach()))


@pytest.mark.parametrize(
    "step",
    [
        clears_in_place,
        clears_outside,
        clears_outside_in_place,
        accumulates_inside,
        clears_between_two_losses,
        pytest.param(keeps_the_graph, marks=pytest.mark.filterwarnings("ignore:Using backward")),
        reuses_the_first_gradient,
        assigns,
        writes_in_place,
    ],
)
def test_closures_that_can_be_right_are(w, step):
    unused = torch.ones(1, requires_grad=True)
    unused.grad = torch.zeros(1)
    optimizer = DSEG([unused, w], 0.1, 0.5)
    for _ in range(3):
        step(w, optimizer)
    assert w.tolist() == pytest.approx([0.95**3] * 2)


def test_a_closure_may_write_the_same_gradient_again(w):
    optimizer, w.grad = DSEG([w], 0.1, 0.5), torch.zeros(2)
    for _ in range(3):
        optimizer.step(lambda: w.grad.fill_(1))
    assert w.tolist() == pytest.approx([0.7] * 2)


@pytest.mark.parametrize(
    ("closure", "fault"),
    [(lambda w: bowl(w).backward(), "adds to gradients"), (bowl, "computes no gradients")],
)
def test_closures_that_cannot_be_right_are_refused(w, extragradient, closure, fault):
    optimizer = extragradient([w], 0.1, 0.5)
    bowl(w).backward()
    with pytest.raises(InputError, match=f"^closure: {fault}.*one_gradient=True"):
        optimizer.step(lambda: closure(w))
    assert w.tolist() == [1, 1]


def test_a_closure_that_clears_only_some_gradients_is_refused(w):
    forgotten = torch.ones(1, requires_grad=True)
    optimizer = DSEG([w, forgotten], 0.1, 0.5)

    def closure():
        w.grad = None
        (bowl(w) + bowl(forgotten)).backward()

    optimizer.step(closure)
    assert forgotten.item() == pytest.approx(0.95)
    with pytest.raises(InputError, match="adds to gradients"):
        optimizer.step(closure)


def test_a_gradient_that_is_set_once_stays(w):
    constant = torch.ones(1, requires_grad=True)
    constant.grad = torch.ones(1)
    optimizer = DSEG([constant, w], 0.1, 0.5)
    w.grad = torch.zeros(2)
    for _ in range(3):
        optimizer.step(lambda: (w.grad.zero_(), bowl(w).backward()))
    assert constant.item() == pytest.approx(0.7)
