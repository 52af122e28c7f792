"""How much of a batch fits in memory."""

from bisect import bisect
from typing import NamedTuple

import torch

from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.core.sizes import MOST_COORDINATES, free_memory
from saddlelab.engine.plan import Plan
from saddlelab.engine.samples import block_draws
from saddlelab.game.operator import GameOperator

# A method's state, the temporaries of one step, and the last points.
_COPIES_OF_A_POINT = 16
_COPIES_OF_A_LAST_POINT = 4  # two outputs, while they are joined to those of other seeds
# A few metrics and outputs at 200 records, and the table that they are written from.
_CURVE_BYTES = 40_000
_COPIES_OF_A_PATH = 3  # two outputs, and one of them on its way to a file
_SQUARES_FOR_INTERVALS = 6  # a Jacobian, its factors, and covariances


def available_bytes(device: str) -> int:
    if torch.device(device).type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached  # torch reuses its own blocks
    return free_memory()


class Capacity(NamedTuple):
    """What one batch may hold."""

    settings: int
    seeds: int


def capacity_for(problem: Problem, plan: Plan) -> Capacity:
    """Refuses a run in which one seed does not fit beside the results of the others."""
    point, buffers = len(problem.start) * plan.torch_dtype.itemsize, 0
    if isinstance(problem.operator, GameOperator):
        buffers = sum(b.nbytes for b in problem.operator.autograd.players.buffers.values())
    count, width = len(plan.record_steps()), problem.operator.sampler.width
    records = _CURVE_BYTES * max(count, 200) // 200 + plan.path * count * _COPIES_OF_A_PATH * point
    if plan.tol and (size := len(problem.start)) <= MOST_COORDINATES:
        records += _SQUARES_FOR_INTERVALS * 8 * size**2
    running = _COPIES_OF_A_POINT * point + records + 3 * buffers
    finished = _COPIES_OF_A_LAST_POINT * point + records + 2 * buffers

    def noise(seeds: int) -> int:
        return 4 * seeds * block_draws(width, seeds) * width * 8

    def needed(seeds: int) -> int:
        return noise(seeds) + seeds * running

    free = available_bytes(device := plan.device or "cpu")
    if needed(plan.seeds) <= free:
        settings = (free // 2 - noise(plan.seeds)) // (plan.seeds * running)
        return Capacity(max(1, settings), plan.seeds)
    results = (plan.seeds - 1) * finished
    left = free - results * (torch.device(device).type == "cpu")  # results leave any other device
    if needed(1) > left or results > available_bytes("cpu"):
        fewer_records = ", or record less often with run.record_every" * plan.path
        raise InputError(
            f"run.seeds: {plan.seeds:,} seeds of {len(problem.start):,} coordinates need about "
            f"{(needed(1) + results) / 1e9:,.1f} GB, and {free / 1e9:.1f} GB are free. "
            f"Use fewer seeds, or split them between jobs with run.seed{fewer_records}"
        )
    return Capacity(1, max(1, bisect(range(1, plan.seeds), left // 2, key=needed)))
