import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from recipe import CLIP, SCALE, STEPS, Robust, compare, weights


class Module(lightning.LightningModule):
    def __init__(self, case):
        super().__init__()
        self.case, self.model, self.evaluated = case, Robust(), []

    def configure_optimizers(self):
        optimizer, scheduler = self.case.optimizer(self.model)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def train_dataloader(self):
        # An epoch for each step, as Lightning does not resume a loader midway.
        return torch.utils.data.DataLoader(self.case.batches(self.current_epoch), batch_size=None)

    def val_dataloader(self):
        return torch.utils.data.DataLoader(self.case.batches(0)[:1], batch_size=None)

    def training_step(self, batch):
        return self.model(**batch)

    def validation_step(self, batch):
        self.model(**batch)
        self.evaluated.append(weights(self.model))

    def on_validation_start(self):
        self.optimizers().eval()

    def on_train_batch_start(self, batch, batch_idx):
        if self.case.evaluates:
            self.optimizers().train()


def train(case, folder, start):
    # Asked for by name, 16-mixed becomes bf16-mixed on the CPU.
    fp16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", SCALE))
    precisions = {"full": {}, "bf16": {"precision": "bf16-mixed"}, "fp16": {"plugins": fp16}}
    module = Module(case)
    lightning.Trainer(
        accelerator="cpu",
        max_epochs=STEPS,
        reload_dataloaders_every_n_epochs=1,
        accumulate_grad_batches=case.accumulation,
        gradient_clip_val=CLIP,
        limit_val_batches=int(case.evaluates),
        num_sanity_val_steps=0,
        callbacks=ModelCheckpoint(folder, "{step}", save_top_k=-1),
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **precisions[case.precision],
    ).fit(module, ckpt_path=folder / f"step={start}.ckpt" if start else None)
    return weights(module.model), module.evaluated


compare(train, schedules_overflows=True)
