"""What torch's own tests and manual ask of Adam and the stock schedulers."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as stock
from torch.optim.swa_utils import SWALR

from saddlelab import InputError
from saddlelab.torch_optim import DSEG, ExtraAdam, OptimisticAdam, PowerLR


def start(*shape, dtype=None):
    values = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return values.requires_grad_()


def descend(optimizer, calls=6, scheduler=None, step=None):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for _ in range(calls):
        optimizer.zero_grad()
        sum((param - 1).abs().square().sum() for param in set(params)).backward()
        (step or optimizer.step)()
        if isinstance(scheduler, stock.ReduceLROnPlateau):
            scheduler.step(1.0)
        elif scheduler:
            scheduler.step()
    return params[0].detach()


def test_the_stepsizes_have_defaults_and_explore_lr_follows_each_groups_lr(method):
    optimizer = method([{"params": [start(2)]}, {"params": start(2), "lr": 0.1}, {"params": []}])
    assert [group["explore_lr"] for group in optimizer.param_groups] == [1e-3, 0.1, 1e-3]
    assert "explore_lr: 0.1" in repr(optimizer)
    assert (descend(optimizer) - 1).norm() < (start(2) - 1).norm()


def test_groups_are_separate_optimizers_and_may_come_late(method):
    together = method([{"params": [start(3)], "lr": 0.2, "weight_decay": 0.1}], 0.1, 0.3)
    descend(together, 2)
    together.add_param_group({"params": [late := start(2)]})
    alone = descend(method([start(3)], 0.2, 0.3, weight_decay=0.1), 8)
    assert torch.equal(descend(together), alone)
    assert torch.equal(late, descend(method([start(2)], 0.1, 0.3)))


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
@pytest.mark.parametrize(
    "schedule", [lambda o: stock.StepLR(o, 2, 0.5), lambda o: PowerLR(o, 0.5, 1, 0)]
)
def test_settings_may_be_tensors(method, schedule, shape):
    def run(number):
        betas = {"betas": (number(0.5), number(0.75))} if "Adam" in method.__name__ else {}
        optimizer = method([start(3)], number(0.125), **betas)
        return descend(optimizer, 8, schedule(optimizer))

    torch.testing.assert_close(run(lambda value: torch.full(shape, value)), run(float))


def test_complex_parameters_move_as_pairs_of_reals(method):
    z = start(3, dtype=torch.complex128)
    pairs = torch.view_as_real(z).detach().clone().requires_grad_()
    ours, real = (method([p], 0.1, 0.3, weight_decay=0.1, maximize=True) for p in (z, pairs))
    for _ in range(6):
        z.grad = z.detach().sin()
        pairs.grad = torch.view_as_real(z.grad).clone()
        ours.step()
        real.step()
    torch.testing.assert_close(torch.view_as_real(z), pairs)


def test_strided_parameters_keep_their_memory(method):
    whole = start(3, 2).detach()
    column = whole[:, 0].requires_grad_()
    expected = descend(method([column.detach().clone().requires_grad_()], 0.1, 0.3))
    descend(method([column], 0.1, 0.3))
    torch.testing.assert_close(whole, torch.stack([expected, start(3, 2)[:, 1]], 1))


def test_a_parameter_listed_twice_moves_once(method):
    with pytest.warns(UserWarning, match="duplicate"):
        twice = method([start(70_000)] * 2, 0.1, 0.3)
    assert torch.equal(descend(twice), descend(method([start(70_000)], 0.1, 0.3)))


@pytest.mark.parametrize("gradient", [None, 0.0])
@pytest.mark.parametrize("kind", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("closure", [None, lambda: 1.0])
def test_no_gradient_or_a_zero_one_moves_nothing(method, gradient, kind, closure):
    params = [start(3, dtype=kind), start(0, dtype=kind)]
    optimizer = method(params, 0.1, 0.3)
    for param in params:
        param.grad = None if gradient is None else torch.zeros_like(param)
    for _ in range(4):
        optimizer.step(closure)
    assert torch.equal(params[0], start(3, dtype=kind))
    assert bool(optimizer.state) == (gradient is not None)


@pytest.mark.parametrize("adam", [ExtraAdam, OptimisticAdam])
def test_float16_follows_float32_on_tiny_gradients_through_a_checkpoint(adam):
    def run(kind):
        x = torch.zeros(2, dtype=kind, requires_grad=True)
        saved = adam([x], 0.01, 0.02).state_dict()
        for size in (2**-16, 2**-17, 0, 2**-16, 0, 0):
            optimizer, x.grad = adam([x]), torch.tensor([size, 0], dtype=kind)
            optimizer.load_state_dict(saved)
            optimizer.step()
            saved = optimizer.state_dict()
        return x.float()

    torch.testing.assert_close(run(torch.float16), run(torch.float32), atol=1e-4, rtol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
@pytest.mark.parametrize("calls", [0, 3])
def test_a_copy_goes_on_alike(method, clone, calls):
    optimizer = method([start(3)], 0.1, 0.3, one_gradient=True)
    descend(optimizer, calls)
    copied = clone(optimizer)
    for each in (optimizer, copied):
        each.add_param_group({"params": [start(1)]})
    assert torch.equal(descend(copied), descend(optimizer))


def test_a_checkpoint_loads_into_another_type_and_keeps_the_names(method):
    first = method([("weight", start(3, dtype=torch.float64))], 0.1, 0.3)
    second = method([descend(first, 3).float().requires_grad_()])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert second.param_groups[0]["param_names"] == ["weight"]
    torch.testing.assert_close(descend(second), descend(first).float())


def test_hooks_fire_once_and_may_adapt_a_checkpoint(method):
    optimizer, fired = method([start(3)], 0.1, 0.3), []
    optimizer.register_step_pre_hook(lambda *_: fired.append("before"))
    optimizer.register_step_post_hook(lambda *_: fired.append("after"))
    optimizer.register_state_dict_pre_hook(lambda o: o.state.update(note=1))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda _: fired.append("loaded"))
    descend(optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert torch.equal(descend(optimizer, 1), descend(method([start(3)], 0.1, 0.3), 2))
    assert fired == ["before", "after", "loaded", "before", "after"]


def test_a_step_outdates_a_graph_that_used_the_old_weights(method):
    x = start(3)
    loss = x.square().sum()
    loss.backward(retain_graph=True)
    method([x], 0.1, 0.3).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_the_optimizer_may_be_built_before_the_model_has_memory(method):
    with torch.device("meta"):
        x = nn.Parameter(torch.empty(3))
    optimizer = method([x], 0.1, 0.3)
    torch.utils.swap_tensors(x, nn.Parameter(start(3)))
    assert torch.equal(descend(optimizer), descend(method([start(3)], 0.1, 0.3)))


@pytest.mark.integration
def test_a_compiled_step(method):
    torch.compiler.reset()
    optimizer, plain = (method([start(3)], 0.1, 0.3) for _ in range(2))
    scheduler, step = (
        PowerLR(optimizer, 0.2, 0.7, 3),
        torch.compile(optimizer.step, backend="aot_eager"),
    )
    expected = descend(plain, 8, PowerLR(plain, 0.2, 0.7, 3))
    torch.testing.assert_close(descend(optimizer, 8, scheduler, step), expected)


def cycles(optimizer):
    return {"cycle_momentum": "betas" in optimizer.defaults}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda o, _: stock.LambdaLR(o, lambda step: step / 8),
        lambda o, _: stock.CosineAnnealingWarmRestarts(o, 3),
        lambda o, _: stock.ReduceLROnPlateau(o, patience=1),
        lambda o, ours: stock.OneCycleLR(o, 0.2, 10, **cycles(ours)),
        lambda o, ours: stock.CyclicLR(o, 0.01, 0.2, 2, **cycles(ours)),
        lambda o, _: SWALR(o, 0.01, 3),
    ],
)
def test_stock_schedulers_do_as_they_do_to_adam(method, make):
    ours, adam = method([start(3)], 0.1, 0.3), torch.optim.Adam([start(3)], 0.1)
    for optimizer in (ours, adam):
        descend(optimizer, 7, make(optimizer, ours))
    (group,) = ours.param_groups
    assert (group["lr"], group["explore_lr"]) == (adam.param_groups[0]["lr"], 0.3)


def stepsizes(make, steps=5, optimizer=None):
    optimizer = optimizer or DSEG([start(1)], 1.0, 2.0)
    scheduler, seen = make(optimizer), []
    for _ in range(steps):
        seen.append(optimizer.param_groups[0]["lr"])
        assert scheduler.get_last_lr() == seen[-1:]
        optimizer.step(lambda: None)
        scheduler.step()
    return pytest.approx(seen)


def power(optimizer, **settings):
    return PowerLR(optimizer, 0.5, 1, 0, **settings)


def warm_up(optimizer):
    return stock.ConstantLR(optimizer, 0.1, 2)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda o: stock.SequentialLR(o, [warm_up(o), power(o)], [2]), [0.1, 0.1, 1, 0.5, 1 / 3]),
        (lambda o: stock.SequentialLR(o, [power(o), warm_up(o)], [3]), [1, 0.5, 1 / 3, 0.1, 0.1]),
    ],
)
def test_power_lr_in_a_sequence(make, expected):
    assert stepsizes(make) == expected


@pytest.mark.parametrize("number", [float, torch.tensor])
@pytest.mark.parametrize("one_gradient", [False, True])
@pytest.mark.parametrize("resumed", [None, "at once", "later"])
@pytest.mark.parametrize("rebuilt_with_both", [False, True])
def test_an_added_group_follows_power_lr(number, one_gradient, resumed, rebuilt_with_both):
    def make(both):
        optimizer = DSEG([start(1)], 1.0, 2.0, one_gradient=one_gradient)
        if both:
            add(optimizer)
        return optimizer, power(optimizer)

    def add(optimizer):
        optimizer.add_param_group({"params": start(1), "lr": number(3.0), "explore_lr": 5.0})

    def advance(steps):
        for _ in range(steps * (1 + one_gradient)):
            optimizer.step(lambda: None)
            scheduler.step()

    optimizer, scheduler = make(both=False)
    advance(3)
    add(optimizer)
    advance(before := 2 * (resumed == "later"))
    if resumed:
        saved = copy.deepcopy([optimizer.state_dict(), scheduler.state_dict()])
        optimizer, scheduler = make(rebuilt_with_both)
        if not rebuilt_with_both:
            add(optimizer)
        optimizer.load_state_dict(saved[0])
        scheduler.load_state_dict(saved[1])
    advance(5 - before)
    sizes = [float(group[key]) for group in optimizer.param_groups for key in ("lr", "explore_lr")]
    assert sizes == pytest.approx([1 / 9, 2 / 3, 3 / 9, 5 / 3])


def test_power_lr_says_when_its_state_has_more_groups_than_the_optimizer():
    scheduler = power(optimizer := DSEG([start(1)]))
    scheduler.load_state_dict(power(DSEG([{"params": start(1)} for _ in range(2)])).state_dict())
    optimizer.step(lambda: None)
    with pytest.raises(InputError, match="its state has 2 groups, and the optimizer has 1"):
        scheduler.step()


def test_power_lr_resumes_from_last_epoch_or_from_its_own_state_alone():
    used, new = (DSEG([start(1)], 1.0, 2.0) for _ in range(2))
    stepsizes(power, 3, used)
    assert stepsizes(lambda o: power(o, last_epoch=2), 2, used) == [1 / 4, 1 / 5]
    scheduler = power(new)
    scheduler.load_state_dict(power(used, last_epoch=4).state_dict())
    new.step(lambda: None)
    scheduler.step()
    assert [new.param_groups[0][key] for key in ("lr", "explore_lr")] == pytest.approx(
        [1 / 7, 2 / 7**0.5]
    )


def test_a_second_power_lr_starts_afresh():
    optimizer = DSEG([start(1)], 1.0, 2.0)
    descend(optimizer, 4, power(optimizer))
    assert power(optimizer).get_last_lr() == [1.0]


def test_power_lr_follows_its_formula_whatever_else_sets_lr():
    def by_hand(optimizer):
        optimizer.register_step_pre_hook(lambda o, *_: o.param_groups[0].update(lr=0.5))
        return power(optimizer)

    assert stepsizes(by_hand) == [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5]
