"""Find the point of the unit ball nearest to a target, with DSEG as both of Cooper's players.

It needs `pip install cooper-optim`.
"""

import sys

import cooper
import matplotlib.pyplot as plt
import torch

from saddlelab.torch_optim import DSEG

torch.manual_seed(0)
TARGET = torch.tensor([3.0, 4.0])


class NearestInBall(cooper.ConstrainedMinimizationProblem):
    def __init__(self) -> None:
        super().__init__()
        self.ball = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=1),
        )

    def compute_cmp_state(self, point: torch.Tensor) -> cooper.CMPState:
        # Cooper calls this for each half-step, so each one sees a fresh batch.
        batch = TARGET + 0.1 * torch.randn(32, 2)
        loss = (point - batch).square().sum(dim=1).mean() / 2
        excess = cooper.ConstraintState(violation=point.square().sum() - 1)
        return cooper.CMPState(loss=loss, observed_constraints={self.ball: excess})


point = torch.randn(2, requires_grad=True)
problem = NearestInBall()
optimizer = cooper.optim.ExtrapolationConstrainedOptimizer(
    cmp=problem,
    primal_optimizers=DSEG([point], lr=0.05, explore_lr=0.1),
    dual_optimizers=DSEG(problem.dual_parameters(), lr=0.05, explore_lr=0.1, maximize=True),
)
path = []
for _ in range(600):
    path.append(point.detach().clone())
    optimizer.roll(compute_cmp_state_kwargs={"point": point})

error = (point - TARGET / TARGET.norm()).norm().item()
multiplier = next(problem.dual_parameters()).item()
print(f"distance to the solution: {error:.4f}; multiplier: {multiplier:.3f} (exactly 2)")

_, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
axes.add_patch(plt.Circle((0, 0), 1, color="0.9", label="the unit ball"))
axes.plot(*torch.stack(path).T, ".-", markersize=3, label="DSEG's path")
axes.plot(*TARGET / TARGET.norm(), "*", markersize=12, label="the solution")
axes.set_aspect("equal", "datalim")
axes.legend(loc="upper left")
plt.savefig("cooper_constraints.png", dpi=150)
if not (error < 0.02 and abs(multiplier - 2) < 0.05):
    sys.exit("did not converge")
