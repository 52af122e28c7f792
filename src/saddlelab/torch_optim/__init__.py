"""Double-stepsize optimizers and a `Lagrangian`, for a PyTorch loop. They need only torch.

Each optimizer takes `params`, `lr`, `explore_lr`, `weight_decay`, `maximize`, `constraint` and
`one_gradient`. A group can set any of them but the last. With no `explore_lr`, a group explores
with its first `lr`. A bad setting raises `saddlelab.InputError`.

- As with `torch.optim.Adam`, settings may be tensors and parameters complex. Hooks, copies,
  `torch.compile` and a step inside `torch.autocast` work. There is no `amsgrad`, `foreach`,
  `fused`, `capturable` or `differentiable`.
- Sparse gradients are refused before anything moves. Build an embedding with `sparse=False`.
- For float16 parameters, the Adam forms keep their moments in float32.
- On a simplex, the Adam forms divide all entries by one scale, the root of their mean v. With a
  scale for each, the projected step would stand still at wrong points.
- Loading a `state_dict` restores the saved settings, but never turns off `one_gradient` or removes
  a constraint. `torch.distributed.checkpoint` loads only the keys that the new optimizer has, so
  build that with the same constraints.
- FSDP2 keeps gathered weights after an evaluation, so `eval()`, `train()` and `residual()` reshard
  every FSDP2 module. After `gc.freeze()` they cannot find those, and you must call
  `model.reshard()` yourself.
"""

from saddlelab.torch_optim._extragradient import DSEG, ExtraAdam
from saddlelab.torch_optim._lagrangian import Lagrangian
from saddlelab.torch_optim._optimistic import OptimisticAdam, OptimisticGradient
from saddlelab.torch_optim._scheduler import PowerLR
from saddlelab.torch_optim._terms import Constraint

__all__ = [
    "DSEG",
    "Constraint",
    "ExtraAdam",
    "Lagrangian",
    "OptimisticAdam",
    "OptimisticGradient",
    "PowerLR",
]
