"""What a class says of its own code holds for a subclass only while that code is the same."""

from collections.abc import Sequence
from typing import Any


def withdraw(kind: type, code: Sequence[str], **traits: Any) -> None:
    """Gives `kind` these `traits`, for each that it inherits from above a method in `code`."""

    def depth(name: str) -> int:
        return next(at for at, owner in enumerate(kind.__mro__) if name in vars(owner))

    newest = min(map(depth, code))
    for name, default in traits.items():
        if depth(name) > newest:
            setattr(kind, name, default)
