"""How figures look: a method has the same colour in all of them."""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from saddlelab.report.names import Traits

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
BLUE, RED = "#0072b2", "#d55e00"
FIRST_COLOURS = (BLUE, RED, "#000000", "#cc79a7", "#56b4e9", "#e69f00", "#009e73")
# The darker half of Paul Tol's muted palette, which has the same aim.
OTHER_COLOURS = ("#332288", "#882255", "#999933", "#aa4499", "#117733", "#cc6677", "#44aa99")
GREY = "#c4c4c4"
# For users' methods. Colour-blind readers, too, can tell each from all the colours above.
_FREE_COLOURS = (
    *("#0000ff", "#550055", "#9b7bff", "#004000", "#2a15bf"),
    *("#5540bf", "#406aff"),
)
_LIGHTNESS = 0.5  # counts less than hue: a darker blue reads as another run of the blue method
# Linear RGB as most people see it, then without green cones and without red (Viénot et al., 1999).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]],
        [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]],
    ]
)
# The two matrices of Ottosson's Oklab.
_CONES = np.array([[0.412, 0.536, 0.051], [0.212, 0.681, 0.107], [0.088, 0.282, 0.630]])
_OKLAB = np.array([[0.210, 0.794, -0.004], [1.978, -2.429, 0.451], [0.026, 0.783, -0.809]])

# Their numbers share no factor, so 20 series of one method all differ.
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 2.5)))
_SHADES = (0.0, 0.35, -0.4, 0.18)  # towards white if positive, else towards black

RC_PARAMS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#ebebeb",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "savefig.dpi": 200,
    "text.usetex": False,
    # TrueType: publishers refuse matplotlib's default, Type 3.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}


def line_styles(methods: Sequence[Traits]) -> list[dict[str, Any]]:
    """A colour and dashes for each line. The lines of one method differ in shade and dashes.

    A method with no colour gets one by its name, so that it is the same in every figure.
    """
    looks: dict[Traits, tuple[str, int]] = {}
    for method in sorted(set(methods), key=lambda method: method.name):
        colour = _FREE_COLOURS[zlib.crc32(method.name.encode()) % len(_FREE_COLOURS)]
        namesakes = sum(own == colour for own, _ in looks.values())
        looks[method] = (method.colour, method.dashes) if method.colour else (colour, namesakes)
    seen: Counter[tuple[str, int]] = Counter()
    styles = []
    for colour, dashes in map(looks.__getitem__, methods):
        index = seen[colour, dashes]
        seen[colour, dashes] += 1
        shade = _shade(colour, _SHADES[index % len(_SHADES)])
        styles.append({"color": shade, "linestyle": _DASHES[(dashes + index) % len(_DASHES)]})
    return styles


def distance(first: Any, second: Any) -> float:
    """In Oklab, for the reader who tells the two apart the least: with or without red and green."""
    return float(np.linalg.norm(_as_seen(to_hex(first)) - _as_seen(to_hex(second)), axis=1).min())


@cache
def _as_seen(colour: str) -> np.ndarray:
    light = np.array(to_rgb(colour)) ** 2.2
    return np.cbrt((_VISIONS @ light).clip(0) @ _CONES.T) @ _OKLAB.T * (_LIGHTNESS, 1, 1)


def _shade(colour: str, amount: float) -> str:
    target = 1.0 if amount > 0 else 0.0
    red, green, blue = (part + abs(amount) * (target - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))
