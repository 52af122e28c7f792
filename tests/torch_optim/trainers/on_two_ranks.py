"""One of two gloo ranks on loopback. Further arguments: ddp or fsdp, and the rank."""

import sys
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from recipe import (
    CLIP,
    HALF_TYPES,
    RESUMED_AT,
    STEPS,
    Case,
    Robust,
    compare,
    loss_under_autocast,
    plain_loop,
)
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.optim.swa_utils import AveragedModel

from saddlelab import InputError
from saddlelab.torch_optim import DSEG, ExtraAdam

SHARDED, RANK = sys.argv[3] == "fsdp", int(sys.argv[4])


@torch.library.impl("c10d::allgather_into_tensor_coalesced_", "CPU")
def gather_plainly(outputs, inputs, group, async_op=True):
    """DTensor's gather, as gloo's ALLGATHER and not its ALLGATHER_COALESCED.

    Gloo's two worker threads write the last operation's name to one string, with no lock. The
    longer name puts that string on the heap, where the race corrupts memory, with any optimizer.
    """
    (whole,), (shard,) = outputs, inputs
    group = distributed.ProcessGroup.unbox(group)
    return distributed.all_gather(list(whole.chunk(group.size())), shard, group, True).boxed()


def wrap(model, case):
    if not SHARDED:
        return nn.parallel.DistributedDataParallel(model)
    policy = MixedPrecisionPolicy(HALF_TYPES.get(case.precision), reduce_dtype=torch.float32)
    fully_shard(model.network.model.layers[0], mesh=MESH, mp_policy=policy)
    return fully_shard(model, mesh=MESH, mp_policy=policy)


def loss_with_cast_weights(case, model, batch):
    """FSDP's mixed precision, in one process."""
    kind = HALF_TYPES.get(case.precision, torch.float32)
    cast = {name: param.to(kind) for name, param in model.named_parameters()}
    return torch.func.functional_call(model, cast, kwargs=batch)["loss"]


def gathered(model):
    whole = [p.full_tensor() if SHARDED else p for p in model.parameters()]
    return torch.cat([param.detach().flatten() for param in whole])


def train(case, folder, start):
    game, evaluated = Robust(), []
    model = wrap(game, case)
    # With one batch a step, the optimizer is left to find its form from the calls.
    optimizer, scheduler = case.optimizer(game, one_gradient=case.accumulation > 1)

    def states():
        weights, moments = get_state_dict(model, optimizer)
        return {"model": weights, "optimizer": moments, "scheduler": scheduler.state_dict()}

    saved = states()  # asking a new optimizer for its state must not change the run
    if start:
        checkpoint.load(saved, checkpoint_id=folder / str(start))
        set_state_dict(
            model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
        )
        scheduler.load_state_dict(saved["scheduler"])
    for step in range(start, STEPS):
        if case.evaluates:
            optimizer.train()
        for number, batch in enumerate(case.batches(step, RANK), 1):
            syncs = number == case.accumulation
            if SHARDED:
                model.set_requires_gradient_sync(syncs)
            with nullcontext() if syncs or SHARDED else model.no_sync():
                loss = (
                    model(**batch)["loss"] if SHARDED else loss_under_autocast(case, model, batch)
                )
                (loss / case.accumulation).backward()
        nn.utils.clip_grad_norm_(model.parameters(), CLIP)
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
        if case.evaluates:
            optimizer.eval()
            evaluated.append(gathered(model))
            with torch.no_grad():
                model(**batch)
        elif hasattr(optimizer, "residual") and step == STEPS - 2:
            with optimizer.residual(), torch.no_grad():
                model(**batch)
        if not start and step + 1 in RESUMED_AT:
            checkpoint.save(states(), checkpoint_id=folder / str(step + 1))
    if SHARDED:
        model.reshard()  # an evaluation leaves the root's weights gathered
    return gathered(model), evaluated


def train_with_a_closure(case):
    game = Robust()
    model, batches = wrap(game, case), (case.batches(step, RANK)[0] for step in range(STEPS))
    optimizer, scheduler = case.optimizer(game, one_gradient=False)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        model(**next(batches))["loss"].backward()
        nn.utils.clip_grad_norm_(model.parameters(), CLIP)

    for _ in range(STEPS // 2):
        optimizer.step(closure)
        scheduler.step()
    return gathered(model)


def averaged(case, shard):
    model = Robust()
    average = AveragedModel(model)
    if shard:
        wrap(model, case), wrap(average.module, case)
    for _ in range(3):
        with torch.no_grad():
            model.rows.mul_(2)
        average.update_parameters(model)
    return average(**case.batches(0)[0])["loss"]


def with_sharded_state(one_gradient):
    pair = [torch.ones(1, requires_grad=True) for _ in range(2)]
    settings = {"lr": 0.1, "explore_lr": 0.5, "one_gradient": one_gradient}
    optimizer = ZeroRedundancyOptimizer(pair, DSEG, **settings)
    for _ in range(2):
        optimizer.step(lambda: (optimizer.zero_grad(), (pair[0] * pair[1]).backward()))
    return [param.item() for param in pair]


store = distributed.FileStore(str(Path(sys.argv[2]) / "store"), 2)
distributed.init_process_group(
    "gloo", store=store, timeout=timedelta(seconds=120), world_size=2, rank=RANK
)
MESH = init_device_mesh("cpu", (2,))
loss_of = loss_with_cast_weights if SHARDED else loss_under_autocast
compare(train, f"weights-{RANK}", ranks=2, loss_of=loss_of)
for method in (DSEG, ExtraAdam):
    case = Case(method, 1, "full", False)
    expected, _ = plain_loop(case, ranks=2)
    torch.testing.assert_close(train_with_a_closure(case), expected, rtol=0, atol=2e-6)
torch.testing.assert_close(averaged(case, shard=SHARDED), averaged(case, shard=False))
if not SHARDED:
    torch.testing.assert_close(with_sharded_state(one_gradient=True), [0.95, 0.95])
    with pytest.raises(InputError, match=r"ZeroRedundancyOptimizer.*one_gradient=True"):
        with_sharded_state(one_gradient=False)
distributed.barrier()
distributed.destroy_process_group()
