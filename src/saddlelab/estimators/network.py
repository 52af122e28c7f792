"""A user's own module, trained on a task's game: Adam for it, and projected ascent for the rest."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import count
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from torch import Tensor, nn

from saddlelab.core.errors import InputError, first_line
from saddlelab.data.minibatches import EvenBatches
from saddlelab.estimators.stopping import Iterate
from saddlelab.problems.tasks.task import Rows, Task

_RATE = 0.1  # of the multipliers, shared among the groups
_STEADY_ROUNDS = 16  # after which both stepsizes fall as 1/t²
_LEAST_STEPS, _CELLS_AT_ONCE = 40, 2**20


def network_iterates(
    task: Task, module: nn.Module, features: Any, rate: float, batch: int
) -> Iterator[Iterate]:
    """It draws from torch's global generator. An iterate's model is a `state_dict`."""
    scores_of(module, features[:2])  # a lazy module gets its weights
    weights = [own for own in module.parameters() if own.requires_grad]
    if not weights:
        raise InputError("module: has no parameters to train")
    decayed = [own for own in weights if own.ndim > 1]
    adam = torch.optim.Adam([{"params": decayed}], weight_decay=task.l2)
    adam.add_param_group({"params": [own for own in weights if own.ndim <= 1], "weight_decay": 0})
    strata, signs = task.training.means.argmax(1).numpy(), task.training.signs
    batches = EvenBatches(np.arange(len(signs))[:, None], strata, batch)
    template = Rows.of(None, [], batches.groups, len(task.training.sizes))
    picks = np.empty((max(_LEAST_STEPS, len(signs) // batch // 4), batches.width), int)
    random, multipliers = np.random.default_rng(torch.initial_seed()), task.first_multipliers()
    for done in count(1):
        fall = min(1, _STEADY_ROUNDS / done) ** 2
        for group in adam.param_groups:
            group["lr"] = fall * rate
        batches.fill([random], picks)
        for own in picks:
            scores = _forward(module.train(), features[own]).cpu().double()
            loss, smooth, true = task.terms(scores, template._replace(signs=signs[own]))
            adam.zero_grad()
            (loss + multipliers @ smooth).backward()
            adam.step()
            multipliers = task.project(
                multipliers + fall * _RATE / len(task.groups) * true.detach()
            )
        decay = task.l2 / 2 * sum(own.detach().square().sum().item() for own in decayed)
        scores, state = scores_of(module, features), deepcopy(module.state_dict())
        yield Iterate(scores, multipliers, decay, state)


@torch.no_grad()
def scores_of(module: nn.Module, features: Any) -> Tensor:
    size = min(4096, max(1, _CELLS_AT_ONCE // features.shape[1]))
    parts = (features[at : at + size] for at in range(0, features.shape[0], size))
    return torch.cat([_forward(module.eval(), part).cpu().double() for part in parts])


def _forward(module: nn.Module, rows: Any) -> Tensor:
    like = next(module.parameters(), torch.zeros(1))
    dense = rows.toarray() if issparse(rows) else rows
    try:
        output = module(torch.tensor(dense, dtype=like.dtype, device=like.device))
    except RuntimeError as error:
        width = dense.shape[1]
        raise InputError(
            f"module: fails on rows of {width} features: {first_line(error)}"
        ) from error
    shape = tuple(getattr(output, "shape", ()))
    if shape not in [(len(dense),), (len(dense), 1), (len(dense), 2)]:
        raise InputError(
            f"module: must give a score or two logits for each row, but for {len(dense)} rows it "
            f"gave {f'the shape {list(shape)}' if shape else type(output).__name__}"
        )
    return output[:, 1] - output[:, 0] if shape[1:] == (2,) else output.reshape(-1)
