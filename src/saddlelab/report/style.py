"""How figures look: a method that declares a colour has it in all of them."""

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
_FREE_COLOURS = (
    *("#e6002e", "#6a00b8", "#00b300", "#7a3b00", "#00c2c7", "#ff3dc8", "#8c8c00"),
    *("#8b0030", "#004d26", "#9b7bff", "#e0b400", "#5c5c5c"),
)
_CLEARLY_APART = 0.06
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


def line_styles(
    methods: Sequence[Traits], among: Sequence[Traits] = (), taken: Sequence[Any] = ()
) -> list[dict[str, Any]]:
    """A colour and dashes for each line. The lines of one method differ in shade and dashes.

    A method with no colour gets the colour that is farthest from those of the others, of the
    methods that it appears `among` in other panels, and from the colours `taken`.
    """
    everyone = [*among, *methods]
    looks = {m: (m.colour, m.dashes) for m in everyone if m.colour}
    for method in everyone:
        if method not in looks:
            near = [*taken, *(colour for colour, _ in looks.values()), GREY]
            colour = max(_FREE_COLOURS, key=lambda own: min(distance(own, c) for c in near))
            crowded = min(distance(colour, c) for c in near) < _CLEARLY_APART
            looks[method] = colour, 3 * crowded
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
