"""torch's `meta` device has shapes and no numbers, and refuses to mix with the CPU."""

import pytest
from problems.small import GENTLE, OPTIMIZERS, PROBLEMS

from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.engine.trajectories import Trajectories
from saddlelab.problems import Ball, Constrained, Simplex

CONSTRAINED = Constrained(PROBLEMS["quartic"], Ball(), Simplex())
CASES = [(problem, OPTIMIZERS["dseg"]) for problem in (*PROBLEMS.values(), CONSTRAINED)]
CASES += [(problem, OPTIMIZERS["shgd"]) for problem in PROBLEMS.values()]
CASES += [(PROBLEMS["finite_sum"], optimizer) for optimizer in OPTIMIZERS.values()]
CASES += [(PROBLEMS["matrix_game"], OPTIMIZERS[name]) for name in ("mirror_prox", "omwu")]


@pytest.mark.parametrize(
    ("problem", "optimizer"),
    [pytest.param(p, o, id=f"{p.name}-{o.name}") for p, o in CASES if not o.objection(p)],
)
def test_no_tensor_is_tied_to_the_cpu(problem, optimizer):
    plan = Plan(3, 2, dtype="float32", device="meta")
    batch = Trajectories(problem, [Setting(optimizer, GENTLE)] * 2, plan)
    batch.advance(3)
    metrics, blown_up = batch.measure()
    measured = [value for values in metrics.values() for value in values.values()]
    assert {t.device.type for t in (*vars(batch.state).values(), *measured, blown_up)} == {"meta"}
