"""The paper's power schedule, for both stepsizes."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from saddlelab.core.errors import InputError, check_number
from saddlelab.torch_optim._base import Group, check_format, own_copy
from saddlelab.torch_optim._extragradient import takes_turns

_FORMAT = 1


def _first(group: Group, key: str) -> float | Tensor:
    return own_copy(group.setdefault(f"initial_{key}", own_copy(group[key])))


class PowerLR(LRScheduler):
    """Decay each group's two stepsizes from their first values. At step t = 1, 2, …:

        explore_lr = first explore_lr * ((1 + offset) / (t + offset)) ** r_gamma
        lr         = first lr         * ((1 + offset) / (t + offset)) ** r_eta

    Step it after each `optimizer.step()`. Where those are half-steps, two calls advance t by 1.

    Like `LambdaLR`, it overrides whatever else has set `lr`, so add a warm-up with `SequentialLR`
    and not `ChainedScheduler`. A group that you add later joins the schedule at the next step, with
    its own stepsizes as the first ones.
    """

    base_lrs: list[float | Tensor]

    def __init__(
        self,
        optimizer: Optimizer,
        r_gamma: float,
        r_eta: float,
        offset: float,
        last_epoch: int = -1,
    ) -> None:
        for key, value in (("r_gamma", r_gamma), ("r_eta", r_eta), ("offset", offset)):
            check_number(key, value, at_least=0)
        if not all("explore_lr" in group for group in getattr(optimizer, "param_groups", [{}])):
            raise InputError(
                f"optimizer: {type(optimizer).__name__} has no explore_lr; "
                "PowerLR needs an optimizer from saddlelab.torch_optim"
            )
        self.r_gamma, self.r_eta, self.offset = r_gamma, r_eta, offset
        self.base_explore_lrs = [_first(group, "explore_lr") for group in optimizer.param_groups]
        super().__init__(optimizer, last_epoch)

    def _adopt_new_groups(self) -> None:
        for group in self.optimizer.param_groups[len(self.base_lrs) :]:
            # New lists, since a state_dict shares the former ones.
            self.base_lrs = [*self.base_lrs, _first(group, "lr")]
            self.base_explore_lrs = [*self.base_explore_lrs, _first(group, "explore_lr")]

    def get_lr(self) -> list[float | Tensor]:
        self._adopt_new_groups()
        if len(self.base_lrs) > len(self.optimizer.param_groups):
            raise InputError(
                f"PowerLR: its state has {len(self.base_lrs)} groups, and the optimizer has "
                f"{len(self.optimizer.param_groups)}. Add the others with add_param_group"
            )
        t = 1 + self.last_epoch // (2 if takes_turns(self.optimizer.param_groups) else 1)
        decay = (1 + self.offset) / (t + self.offset)
        # Set here, as torch's cyclic schedulers set momentum: SequentialLR can bypass step().
        for group, first in zip(self.optimizer.param_groups, self.base_explore_lrs, strict=True):
            group["explore_lr"] = first * decay**self.r_gamma
        return [first * decay**self.r_eta for first in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        self._adopt_new_groups()
        return super().state_dict() | {"format_version": _FORMAT}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_format(state_dict, "PowerLR", _FORMAT)
        super().load_state_dict(state_dict)
