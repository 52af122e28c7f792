"""Update rules, one to a file. Each class is also an attribute here, such as `DSEG`.

In the equations, each `V(x)` is a fresh call of the noisy oracle, and t = 1, 2, … counts the steps.
The schedule gives `gamma`, which explores, and `eta`, which updates. `x_1` is the start, and J is
the field's Jacobian. `theta` is the first player, and `phi` stands for all the others.

A method's main output is `last`, unless its entry names its outputs. Then it is the first of those.
`run.output=average` adds an average to any method.
"""

from typing import Any

from saddlelab.core.registry import lazy_attribute, public_classes


def __getattr__(name: str) -> Any:
    return lazy_attribute(__name__, name, lambda: public_classes(__name__))


def __dir__() -> list[str]:
    return __getattr__("__all__")
