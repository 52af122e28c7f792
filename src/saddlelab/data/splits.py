"""A table's rows as training, validation and test rows."""

import numpy as np

from saddlelab.core.errors import InputError, check_number
from saddlelab.data.cells import Categories

PARTS = ("train", "validation", "test")
_GOLDEN = (5**0.5 - 1) / 2


def split_rows(
    groups: Categories, signs: np.ndarray, validation: float, test: float, seed: int
) -> dict[str, np.ndarray]:
    """Each part gets its share of every group, and within a group about its share of each class."""
    check_number("problem.validation", validation, above=0, below=1)
    check_number("problem.test", test, above=0, below=1 - validation)
    random, part_of = np.random.default_rng([seed, 1]), np.zeros(len(signs), dtype=int)
    for code, name in enumerate(groups.names):
        rows = random.permutation(np.flatnonzero(groups.codes == code))
        rows = rows[signs[rows].argsort(kind="stable")]
        # In the order of these fractions, every stretch of rows is spread evenly.
        rows = rows[((random.random() + _GOLDEN * np.arange(len(rows))) % 1).argsort()]
        first, second = (max(1, round(share * len(rows))) for share in (validation, test))
        if first + second >= len(rows):
            raise InputError(
                f"problem.data: only {len(rows)} of its rows are {name!r}, too few to share "
                "between training, validation and test; merge that group with another, or drop it"
            )
        part_of[rows[:first]], part_of[rows[first : first + second]] = 1, 2
    return {name: np.flatnonzero(part_of == at) for at, name in enumerate(PARTS)}
