"""`Lagrangian` under a trainer, or on one of two ranks. Further arguments: which, and the rank."""

import gc
import sys
from contextlib import nullcontext
from pathlib import Path

import torch
from torch import distributed, nn

from saddlelab.torch_optim import Constraint, Lagrangian

PRECISION, FOLDER, UNDER = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
HALF = {"bf16": torch.bfloat16, "fp16": torch.float16}.get(PRECISION)
STEPS, STOP, SCALE, BOUND = 400, 21, 2.0**18, 0.25  # at that scale the first steps overflow
X = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))


class Bounded(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))
        self.lagrangian = Lagrangian(self.net.parameters())

    def forward(self, rows):
        return self.total(self.net(X[rows])[:, 0], rows)

    def total(self, out, rows):
        bounds = {"power": out.square().mean() - BOUND, "rows": Constraint(out - 0.6, index=rows)}
        return self.lagrangian((out - X[rows, 0]).square().mean(), bounds)

    def optimizer(self):
        return torch.optim.Adam(self.parameters(), 0.005)

    def outcome(self):
        with torch.no_grad():
            out = self.net(X).float()
        assert abs(out.square().mean() / BOUND - 1) < 0.1 and out.max() < 0.7, out
        return [*self.parameters()], self.lagrangian.multipliers


def batches(step):
    return torch.randperm(64, generator=torch.Generator().manual_seed(step)).chunk(2)


def plain(model, forward=None, unsynced=nullcontext, mine=lambda rows: rows):
    optimizer, scaler = (
        model.optimizer(),
        torch.amp.GradScaler("cpu", SCALE, enabled=PRECISION == "fp16"),
    )
    for step in range(STEPS):
        optimizer.zero_grad()
        for rows, context in zip(batches(step), (unsynced, nullcontext), strict=True):
            with context():
                with torch.autocast("cpu", HALF, enabled=bool(HALF)):
                    total = (forward or model)(mine(rows))
                scaler.scale(total / 2).backward()
        scaler.step(optimizer)
        scaler.update()
    return model.outcome()


def under_lightning(resumed):
    import lightning
    from lightning.pytorch.plugins import MixedPrecision

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Bounded()

        def configure_optimizers(self):
            return self.model.optimizer()

        def train_dataloader(self):
            return torch.utils.data.DataLoader(batches(self.current_epoch), batch_size=None)

        def val_dataloader(self):
            return torch.utils.data.DataLoader(batches(0), batch_size=None)

        def training_step(self, rows):
            return self.model(rows)

        validation_step = training_step

    fp16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", SCALE))
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=STEPS if resumed else STOP,
        reload_dataloaders_every_n_epochs=1,
        accumulate_grad_batches=2,
        check_val_every_n_epoch=10,
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False),
        **{"full": {}, "bf16": {"precision": "bf16-mixed"}, "fp16": {"plugins": fp16}}[PRECISION],
    )
    trainer.fit(module := Module(), ckpt_path=FOLDER / "saved" if resumed else None)
    trainer.save_checkpoint(FOLDER / "saved")
    return module.model


def under_accelerate(resumed):
    from accelerate import Accelerator

    precision = PRECISION.replace("full", "no")
    accelerator = Accelerator(cpu=True, mixed_precision=precision, gradient_accumulation_steps=2)
    if precision == "fp16":
        accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu", SCALE), True
    model = Bounded()
    model, optimizer = accelerator.prepare(model, model.optimizer())
    if resumed:
        accelerator.load_state(FOLDER / "saved")
    for step in range(STOP, STEPS) if resumed else range(STOP):
        for rows in batches(step):
            with accelerator.accumulate(model):
                accelerator.backward(model(rows))
                optimizer.step()
                optimizer.zero_grad()
    accelerator.save_state(FOLDER / "saved")
    return model


def on_two_ranks(rank):
    model = Bounded()
    wrapped = nn.parallel.DistributedDataParallel(model.net)

    def forward(rows):
        return model.total(wrapped(X[rows])[:, 0], rows)

    own = plain(model, forward, wrapped.no_sync, lambda rows: rows[17:] if rank else rows[:17])
    distributed.all_gather_object(both := [None, None], own)
    return both


if UNDER == "ddp":
    store = distributed.FileStore(str(FOLDER / "store"), 2)
    distributed.init_process_group("gloo", store=store, world_size=2, rank=int(sys.argv[4]))
    first, second = on_two_ranks(distributed.get_rank())
    # The wrapper goes first: if it outlives the group, torch's teardown can deadlock.
    gc.collect()
    distributed.barrier()
    distributed.destroy_process_group()
else:
    train = {"lightning": under_lightning, "accelerate": under_accelerate}[UNDER]
    train(resumed=False)
    first, second = train(resumed=True).outcome(), plain(Bounded())
torch.testing.assert_close(first, second, rtol=0, atol=0)
