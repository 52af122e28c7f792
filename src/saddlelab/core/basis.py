"""A basis in which some of a problem's matrices are diagonal.

A seed's noise is turned into it once, for all settings, and each setting is spared those
matrices' products. A rule that treats all directions alike takes the same steps in any basis.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Basis(NamedTuple):
    """Each player's orthonormal vectors, as columns."""

    first: Tensor
    second: Tensor

    def turned(self, x: Tensor) -> Tensor:
        """From the user's coordinates into these."""
        rows, sizes = x.reshape(-1, x.shape[-1]), [len(own) for own in self]
        result = rows.new_empty(rows.shape)
        for part, own, out in zip(rows.split(sizes, 1), self, result.split(sizes, 1), strict=True):
            torch.mm(part, own, out=out)
        return result.reshape(x.shape)

    def turned_back(self, x: Tensor) -> Tensor:
        return Basis(self.first.T, self.second.T).turned(x)
