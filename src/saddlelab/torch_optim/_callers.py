"""What the wrapper that is calling step() is set to do. It does not tell its optimizer."""

import inspect
from operator import attrgetter

# The module from which a wrapper calls step(), and where that wrapper has the count.
ACCELERATE_BATCHES = {"accelerate.optimizer": "gradient_state.num_steps"}
LIGHTNING_BATCHES = {
    f"{package}.loops.optimization.automatic": "trainer.accumulate_grad_batches"
    for package in ("lightning.pytorch", "pytorch_lightning")
}
ZERO_SHARDS = {"torch.distributed.optim.zero_redundancy_optimizer": "world_size"}


def callers_count(wrappers: dict[str, str]) -> int:
    """It is 1 if none of these is calling."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        where = wrappers.get(frame.f_globals.get("__name__", ""))
        if where and (caller := frame.f_locals.get("self")):
            return attrgetter(where)(caller)
    return 1
