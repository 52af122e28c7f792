"""The problems, one to a file. Each class is also an attribute here, such as `Bilinear`.

In the definitions, θ minimises L and φ maximises it. Each `problem.*` key is also an argument of
the class. A command takes a matrix or a vector as an inline list or as a file, and the class takes
a list, an array or a tensor. A random matrix has singular values uniform on [1, 2], unless its
entry says otherwise.

A problem with the key `kappa` adds independent noise to each coordinate of V, afresh at every call.
On m noisy coordinates, at the distance d from the solutions, the noise Z has E|Z|² = (√m·sigma +
kappa·d)². The three laws are scaled to the same variance. The theorems' σ² is the total, m·sigma².
Student's t with a `df` of 2 or less has no variance, and `sigma` is then its scale.
On your own matrix, the default `sigma` shrinks with the largest singular value beta, because a
fixed level would drown a matrix of small entries.

`dist2` is the squared distance to the nearest solution, and `field_norm2` is |V|² without noise.
They are the metrics unless an entry names others, and the first is the main one.

A seed has diverged if its main metric is not finite, or if |x| has reached 10⁶ times the problem's
scale. That scale is the largest of 1, the start's norm, and the size of the solution and of the
noise where those are known. Growth under that limit is not marked, so look for a positive slope.
"""

from typing import Any

from saddlelab.core.registry import lazy_attribute, public_classes


def _classes() -> dict[str, type]:
    from saddlelab.core.derived import Constrained
    from saddlelab.core.penalties import L1, GroupNorm
    from saddlelab.core.sets import Ball, Box, CappedSimplex, NonNegative, Simplex

    unnamed = (Constrained, Ball, Box, NonNegative, Simplex, CappedSimplex, L1, GroupNorm)
    return public_classes(__name__) | {member.__name__: member for member in unnamed}


def __getattr__(name: str) -> Any:
    return lazy_attribute(__name__, name, _classes)


def __dir__() -> list[str]:
    return __getattr__("__all__")
