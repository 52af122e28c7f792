"""DSEG on the loss w²/2, as a user first writes it. A whole step takes w from 1 to 0.95."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from saddlelab import InputError
from saddlelab.torch_optim import DSEG

NAMES_THE_FORM = {"expected_exception": InputError, "match": "one_gradient=True"}


class Bowl(lightning.LightningModule):
    def __init__(self, automatic=True, **form):
        super().__init__()
        self.w = torch.nn.Parameter(torch.ones(1))
        self.dseg = DSEG([self.w], 0.1, 0.5, **form)
        self.automatic_optimization = automatic

    def forward(self, tilt):
        return {"loss": (self.w**2 / 2 + tilt * self.w).mean()}

    def training_step(self, batch):
        if self.automatic_optimization:
            return self(batch)
        self.optimizers().zero_grad()
        self.manual_backward(self(batch)["loss"])
        return self.optimizers().step()

    def configure_optimizers(self):
        return self.dseg

    def fit(self, batches, **settings):
        lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True, **settings).fit(
            self, DataLoader(torch.zeros(batches))
        )
        return self.w.item()


one_step = pytest.approx(0.95)
assert Bowl().fit(1) == one_step
assert Bowl(one_gradient=True).fit(4, accumulate_grad_batches=2) == one_step
with pytest.raises(**NAMES_THE_FORM):
    (refused := Bowl()).fit(2, accumulate_grad_batches=2)
assert refused.w.item() == 1
fp16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
assert Bowl().fit(2, plugins=fp16) == one_step
assert Bowl(automatic=False, one_gradient=True).fit(2) == one_step
with pytest.raises(**NAMES_THE_FORM):
    Bowl(automatic=False).fit(2)


class Paired(Bowl):
    def training_step(self, batch):
        for half in (self.optimizers().extrapolation, self.optimizers().step):
            self.zero_grad()
            self.manual_backward(self(batch)["loss"])
            half()


assert Paired(automatic=False).fit(1) == one_step

bowl = Bowl()
Trainer(
    bowl,
    TrainingArguments(
        use_cpu=True,
        max_steps=2,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        save_strategy="no",
        report_to="none",
    ),
    train_dataset=[{"tilt": 0.0}] * 8,
    optimizer_cls_and_kwargs=(DSEG, {"lr": 0.1, "explore_lr": 0.5}),
).train()
assert bowl.w.item() == one_step


def accelerated(loop, tilts, accumulation=2, **form):
    accelerator, bowl = (
        Accelerator(cpu=True, gradient_accumulation_steps=accumulation),
        Bowl(**form),
    )
    optimizer = accelerator.prepare(bowl.dseg)

    def backward(tilt):
        accelerator.backward(bowl(tilt)["loss"])

    for tilt in tilts:
        with accelerator.accumulate(bowl):
            loop(optimizer, backward, tilt)
            optimizer.zero_grad()
    return bowl.w.item()


def ordinary(optimizer, backward, tilt):
    backward(tilt)
    optimizer.step()


def with_closure(optimizer, backward, tilt):
    optimizer.step(lambda: backward(tilt))


def closure_that_accumulates(optimizer, backward, tilt):
    optimizer.step(lambda: [backward(tilt), backward(tilt)])


leading = 1 - 0.5 * (1 + (1 + 2) / 2)
assert accelerated(ordinary, [1, 2, 4, 8]) == pytest.approx(1 - 0.1 * (leading + (4 + 8) / 2))
assert accelerated(with_closure, [0], accumulation=1) == one_step
assert accelerated(closure_that_accumulates, [0, 0]) == one_step
for form in (False, True):
    with pytest.raises(**NAMES_THE_FORM):
        accelerated(with_closure, [0, 0], one_gradient=form)
print("all as expected")
