"""A user's data, as minibatches and as the terms of a finite sum."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.private_names import torch_pytree

pytree = torch_pytree()

_MOST_LISTED = 8


class Rows:
    """`data` is tensors with a row for each example, in any nesting, or a map-style Dataset."""

    def __init__(self, data: Any, batch_size: int | None) -> None:
        if type(data) is TensorDataset:  # indexed all at once, which is far quicker
            data = tuple(data.tensors)
        self.data, self.count = data, _count(data)
        if batch_size is not None:
            check_number("batch_size", batch_size, at_least=1, whole=True)
        self.size = min(int(batch_size or self.count), self.count)
        # Shuffled once, so that a table sorted by class gives terms that look like the whole.
        order = torch.from_numpy(np.random.default_rng(0).permutation(self.count))
        self.terms = list((order if self.noisy else order.sort().values).split(self.size))
        if len(self.terms[-1]) == 1 < self.size:  # BatchNorm refuses a single row
            self.terms[-2:] = [torch.cat(self.terms[-2:])]

    @property
    def noisy(self) -> bool:
        return self.size < self.count

    def batch(self, term: int | None) -> Any:
        """That term's rows, or else rows drawn with replacement by torch's generator."""
        if term is None and self.noisy:
            rows = torch.randint(self.count, (self.size,))
        else:
            rows = self.terms[term or 0]
        if isinstance(self.data, Dataset):
            return default_collate([self.data[row] for row in rows.tolist()])
        return pytree.tree_map(lambda column: torch.as_tensor(column)[rows], self.data)

    def weight(self, term: int) -> float:
        """With it, the mean over the terms is the mean over the rows, if the last term is short."""
        return len(self.terms[term]) * len(self.terms) / self.count


def _count(data: Any) -> int:
    if isinstance(data, DataLoader):
        raise InputError("data: give the loader's dataset, and its batch size as batch_size")
    if isinstance(data, Dataset):
        if isinstance(data, IterableDataset) or not hasattr(data, "__len__"):
            raise InputError("data: a Dataset needs a length and rows by index, to replay a batch")
        lengths = [len(data)]
    else:
        columns = pytree.tree_leaves(data)
        if isinstance(data, list) and len(columns) > _MOST_LISTED:
            raise InputError(
                "data: a long list may be of examples or of columns. Give examples as "
                "torch.utils.data.default_collate(examples), and columns as a tuple or a dict"
            )
        if not columns or not all(isinstance(c, Tensor | np.ndarray) and c.ndim for c in columns):
            raise InputError(
                "data: must be a tensor with a row for each example, a tuple or dict of them, "
                f"or a torch.utils.data.Dataset, not {type(data).__name__}"
            )
        lengths = [len(column) for column in columns]
    if len(set(lengths)) > 1:
        raise InputError(f"data: its tensors must have the same number of rows, not {lengths}")
    if not lengths[0]:
        raise InputError("data: has no rows")
    return lengths[0]
