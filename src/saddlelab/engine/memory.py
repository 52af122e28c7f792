"""How much of a batch fits in memory."""

from pathlib import Path

import psutil
import torch

from saddlelab.engine.plan import Plan
from saddlelab.engine.samples import block_draws
from saddlelab.errors import InputError
from saddlelab.problems.base import Problem

# A method's state, the temporaries of one step, and the last points.
_COPIES_OF_A_POINT = 16
# A few metrics and outputs at 200 records, and the table that they are written from.
_CURVE_BYTES = 40_000
_COPIES_OF_A_PATH = 3  # two outputs, and one of them on its way to a file


def available_bytes(device: str) -> int:
    if torch.device(device).type == "cuda":
        return torch.cuda.mem_get_info(torch.device(device))[0]
    free = psutil.virtual_memory().available
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.is_file() and (limit := container_limit.read_text().strip()).isdigit():
        return min(free, int(limit))
    return free


def settings_that_fit(problem: Problem, plan: Plan) -> int:
    """How many settings one batch may hold. Refuses a run in which not even one fits."""
    width = problem.sampler.width
    noise = 4 * plan.seeds * block_draws(width, plan.seeds) * width * 8
    point = len(problem.start) * plan.torch_dtype.itemsize
    count = len(plan.record_steps())
    records = _CURVE_BYTES * max(count, 200) // 200 + plan.path * count * _COPIES_OF_A_PATH * point
    setting = plan.seeds * (_COPIES_OF_A_POINT * point + records + 3 * problem.trajectory_bytes())
    available = available_bytes(plan.device)
    if noise + setting > available:
        fewer_records = ", or record less often with run.record_every" * plan.path
        raise InputError(
            f"run.seeds: {plan.seeds:,} seeds of {len(problem.start):,} coordinates need about "
            f"{(noise + setting) / 1e9:,.1f} GB, and {available / 1e9:.1f} GB are free. "
            f"Use fewer seeds, or split them between jobs with run.seed{fewer_records}"
        )
    return max(1, (available // 2 - noise) // setting)
