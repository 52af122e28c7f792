"""The problems, one to a file. Each class is also an attribute here, such as `Bilinear`."""

from typing import Any

from saddlelab.core.registry import lazy_attribute, public_classes


def _classes() -> dict[str, type]:
    from saddlelab.core.derived import Constrained
    from saddlelab.core.sets import Ball, Box, NonNegative, Simplex

    unnamed = (Constrained, Ball, Box, NonNegative, Simplex)
    return public_classes(__name__) | {member.__name__: member for member in unnamed}


def __getattr__(name: str) -> Any:
    return lazy_attribute(__name__, name, _classes)


def __dir__() -> list[str]:
    return __getattr__("__all__")
