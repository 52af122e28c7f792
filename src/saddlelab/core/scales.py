"""What a metric says of itself, and what is assumed where it says nothing."""

import re
from typing import NamedTuple

_HIGHER_IS_BETTER = {"accuracy", "acc", "auc", "auroc", "f1", "precision", "recall", "reward"}
_TURNED_ROUND = {"neg", "negative", "negated", "minus", "1", "inv", "inverse", "not", "log"}
_TURNED_ROUND |= {"error", "loss", "gap", "diff", "delta", "drop"}


class Scale(NamedTuple):
    """None is for what the metric does not say."""

    higher_is_better: bool | None = None
    log: bool | None = None  # whether it suits a log axis

    def rises(self, name: str) -> bool:
        """Whether higher is better. A guess from the name must be told to the user."""
        if self.higher_is_better is not None:
            return self.higher_is_better
        *before, last = re.findall(r"[a-z0-9]+", name.lower()) or [""]
        return last in _HIGHER_IS_BETTER and not _TURNED_ROUND.intersection(before)

    def suits_log_axis(self, name: str) -> bool:
        """As long as its values are positive."""
        return not self.rises(name) if self.log is None else self.log


ERROR = Scale(higher_is_better=False, log=True)
