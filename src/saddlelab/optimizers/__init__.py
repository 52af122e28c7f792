"""Update rules, one to a file. Each class is also an attribute here, such as `DSEG`."""

from typing import Any

from saddlelab.core.registry import lazy_attribute, public_classes


def __getattr__(name: str) -> Any:
    return lazy_attribute(__name__, name, lambda: public_classes(__name__))


def __dir__() -> list[str]:
    return __getattr__("__all__")
