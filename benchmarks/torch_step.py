"""A whole DSEG step, gradients aside, against Cooper's ExtraSGD: speed and extra memory."""

import statistics
import time
from itertools import accumulate

import torch
from cooper.optim import ExtraSGD
from record import parser_of, publish, table
from torch.profiler import ProfilerActivity, profile

from saddlelab.torch_optim import DSEG

TENSORS, SIZE = 100, 100_000
MODEL_BYTES = 4 * TENSORS * SIZE
WARM_UP = 3

Stepper = DSEG | ExtraSGD


def model() -> list[torch.Tensor]:
    params = [torch.randn(SIZE, requires_grad=True) for _ in range(TENSORS)]
    for param in params:
        param.grad = torch.randn(SIZE)
    return params


def timed_step(optimizer: Stepper) -> float:
    start = time.perf_counter()
    optimizer.extrapolation()
    optimizer.step()
    return time.perf_counter() - start


def extra_copies(optimizer: Stepper) -> float:
    """The peak of all that torch allocates in a new optimizer's first steps, temporaries too."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        for _ in range(2):
            timed_step(optimizer)
    events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return round(max(accumulate(event.nbytes() for event in events)) / MODEL_BYTES, 4)


def step(options):
    """The torch optimizers.

    A whole step, gradients aside, is timed on 100 tensors with 10⁷ float32 parameters. The two
    optimizers take turns for 200 rounds, and the figures are medians.
    """
    torch.manual_seed(0)
    optimizers: dict[str, Stepper] = {
        "DSEG": DSEG(model(), 1e-3, 1e-3),
        "ExtraSGD": ExtraSGD(model(), 1e-3),
    }
    copies = {name: extra_copies(optimizer) for name, optimizer in optimizers.items()}
    seconds: dict[str, list[float]] = {name: [] for name in optimizers}
    for turn in range(-WARM_UP, max(1, round(200 * options.size))):
        for name, optimizer in optimizers.items():
            taken = timed_step(optimizer)
            if turn >= 0:
                seconds[name].append(taken)
    pairs = zip(seconds["DSEG"], seconds["ExtraSGD"], strict=True)
    speeds = {"DSEG": statistics.median(theirs / ours for ours, theirs in pairs), "ExtraSGD": 1}
    rows = [
        [f"`{name}`", 1e3 * statistics.median(times), speeds[name], copies[name]]
        for name, times in seconds.items()
    ]
    return table(rows, ["Optimizer", "ms", "Speed against Cooper's", "Extra copies of the weights"])


if __name__ == "__main__":
    publish(step, parser_of(__doc__, ["step"]).parse_args())
