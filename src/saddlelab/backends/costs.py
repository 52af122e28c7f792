"""What a game's field costs, from counts alone, so that a command always takes the same path.

The rates are seconds on 2 cores of an AMD EPYC. Only their ratios matter.
"""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# Beyond this many numbers, a call's overhead is nothing and its memory is what counts.
_NUMBERS_AT_ONCE = {"cpu": 2**23, "cuda": 2**27}
_FOR_ONE_THREAD = 2**18
_TRACING, _LOADING, _LOADING_AN_OPERATION = 2.5, 3.0, 0.02
COLD_COMPILE = 15.0


class Cost(TorchFunctionMode):
    """Counts the operations that run within it, and the numbers that they make."""

    operations = numbers = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        for value in result if isinstance(result, tuple) else (result,):
            if isinstance(value, Tensor):
                self.operations += 1
                self.numbers += value.numel()
        return result

    def rows_at_once(self, like: Tensor) -> int:
        most = _NUMBERS_AT_ONCE.get(like.device.type, _NUMBERS_AT_ONCE["cpu"])
        return max(1, most // max(1, self.numbers))

    def uncompiled(self, rows: int) -> float:
        return (
            150e-6 + self.operations * (20e-6 if rows == 1 else 40e-6) + rows * self.numbers * 3e-9
        )

    def compiled(self, rows: int) -> float:
        return 150e-6 + self.operations * 2e-6 + rows * self.numbers * 1e-9

    def repays_compiling(self, calls: float, rows: int) -> bool:
        """With torch's cache warm."""
        price = _TRACING + _LOADING + _LOADING_AN_OPERATION * self.operations
        return calls * (self.uncompiled(rows) - self.compiled(rows)) > price

    def repays_tracing(self, calls: float, rows: int) -> bool:
        return calls * self.uncompiled(rows) > _TRACING


def suits_one_thread(rows: int, size: int, of_game: Cost | None) -> bool:
    """Waking a second one takes longer than its share of so little work."""
    if of_game:
        return rows == 1 and of_game.numbers < _FOR_ONE_THREAD
    return rows * size**2 < _FOR_ONE_THREAD  # the products of a dense matrix
