"""One small game, and the plain loop that every trainer must follow.

Each other file here is a script for one trainer. It saves {case: (its weights, the plain loop's)}.
They run as processes of their own, because the trainers keep global state.
"""

import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn
from transformers import LlamaConfig, LlamaForCausalLM

from saddlelab.torch_optim import DSEG, ExtraAdam, OptimisticAdam, OptimisticGradient, PowerLR

STEPS, RESUMED_AT, OVERFLOW_AT = 8, (3, 4), 1  # in calls of step()
LR, EXPLORE_LR, R_GAMMA, R_ETA, OFFSET, CLIP = 0.02, 0.05, 0.2, 0.7, 3, 0.5
ROWS, SCALE = 3, 1024.0
HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
CONFIG = LlamaConfig(
    vocab_size=11,
    hidden_size=8,
    intermediate_size=12,
    num_hidden_layers=1,
    num_attention_heads=2,
    initializer_range=0.3,
    use_cache=False,
)


class Robust(nn.Module):
    """A language model against weights on the rows of a batch."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.rows = nn.Parameter(torch.full([ROWS], 1 / ROWS))
        self.network = LlamaForCausalLM(CONFIG)

    def forward(self, labels, factor):
        logits = self.network(labels).logits[:, :-1].float()
        losses = nn.functional.cross_entropy(logits.mT, labels[:, 1:], reduction="none")
        return {"loss": (self.rows * losses.mean(1) * factor).sum()}

    def players(self):
        adversary = {"params": [self.rows], "maximize": True, "constraint": "simplex"}
        return [adversary, {"params": self.network.parameters(), "weight_decay": 0.01}]


class Case(NamedTuple):
    method: type
    accumulation: int
    precision: str
    evaluates: bool

    def __str__(self):
        return f"{self.method.__name__} ×{self.accumulation}{' evaluated' * self.evaluates}"

    def optimizer(self, model, one_gradient=True):
        optimizer = self.method(model.players(), LR, EXPLORE_LR, one_gradient=one_gradient)
        return optimizer, PowerLR(optimizer, R_GAMMA, R_ETA, OFFSET)

    def batches(self, step, rank=0):
        overflows = self.precision == "fp16" and step == OVERFLOW_AT
        factor = torch.full([ROWS], 1e9 if overflows else 1.0)
        random = torch.Generator().manual_seed(100 * rank + step)
        tokens = torch.randint(11, (self.accumulation, ROWS, 6), generator=random)
        return [{"labels": labels, "factor": factor} for labels in tokens]

    def autocast(self):
        return torch.autocast("cpu", HALF_TYPES.get(self.precision), self.precision != "full")


def cases(precision):
    for accumulation, method in itertools.product(
        (1, 2), (DSEG, ExtraAdam, OptimisticGradient, OptimisticAdam)
    ):
        for evaluates in (False, True)[: 1 + hasattr(method, "eval")]:
            yield Case(method, accumulation, precision, evaluates)


def weights(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def loss_under_autocast(case, model, batch):
    with case.autocast():
        return model(**batch)["loss"]


def plain_loop(case, ranks=1, schedules_overflows=False, loss_of=loss_under_autocast):
    """The last weights, and the base point after each step.

    It pairs extrapolation() with step(), and scales and schedules by hand.
    """
    model = Robust()
    optimizer = case.method(model.players(), LR, EXPLORE_LR)
    halves = 2 if hasattr(optimizer, "extrapolation") else 1
    scale, made, scheduled = SCALE if case.precision == "fp16" else 1.0, 0, 0
    bases = [weights(model)]
    for step in range(STEPS):
        optimizer.zero_grad()
        for rank in range(ranks):
            for batch in case.batches(step, rank):
                (loss_of(case, model, batch) * scale / (case.accumulation * ranks)).backward()
        for param in model.parameters():
            param.grad /= scale
        if nn.utils.clip_grad_norm_(model.parameters(), CLIP).isfinite():
            decay = (1 + OFFSET) / (1 + scheduled // halves + OFFSET)
            for group in optimizer.param_groups:
                group.update(lr=LR * decay**R_ETA, explore_lr=EXPLORE_LR * decay**R_GAMMA)
            made, scheduled = made + 1, scheduled + 1
            optimizer.extrapolation() if made % halves else optimizer.step()
        else:
            scale, scheduled = scale / 2, scheduled + schedules_overflows
        bases.append(bases[-1] if made % halves else weights(model))
    assert made == STEPS - (case.precision == "fp16")
    return weights(model), bases[1:]


def compare(train, name="weights", **loop):
    """`train(case, folder, start)` goes on from that step's checkpoint, which start 0 saves.

    It returns the last weights, and those that each evaluation saw.
    """
    precision, folder = sys.argv[1], Path(sys.argv[2])
    pairs = {}
    for case in cases(precision):
        last, bases = plain_loop(case, **loop)
        for start in (0, *RESUMED_AT):
            expected = (bases[-1], bases[start:]) if case.evaluates else (last, [])
            pairs[f"{case}, from step {start}"] = train(case, folder / str(case), start), expected
    torch.save(pairs, folder / f"{name}.pt")
