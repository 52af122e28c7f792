"""How figures look: a method has the same colour in all of them."""

import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib.colors import to_hex, to_rgb

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
METHOD_COLOURS = {
    "dseg": "#0072b2",
    "eg": "#d55e00",
    "gda": "#000000",
    "og": "#cc79a7",
    "dspeg": "#56b4e9",
    "shgd": "#e69f00",
    "anchored": "#009e73",
}
# The darker half of Paul Tol's muted palette, which has the same aim.
OTHER_COLOURS = ("#332288", "#882255", "#999933", "#aa4499", "#117733", "#cc6677", "#44aa99")
# There are more methods than colours that all readers can tell apart, so the rest of the built-in
# ones take these in turn, and with dashes once they run out.
_LATER_METHODS = (
    *("dseg_adaptive", "eg_average", "svre", "bc_seg", "extra_adam", "tikhonov", "lookahead"),
    *("seg_ffa", "adam", "feg", "seg_rr", "optimistic_adam", "eg_same_sample", "eg_growing_batch"),
    *("alt_adam", "omwu", "alt_gda", "tiada", "consensus", "mirror_prox"),
)
GREY = "#c4c4c4"

# Their numbers share no factor, so 20 series of one method all differ.
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 2.5)))
_SHADES = (0.0, 0.35, -0.4, 0.18)  # towards white if positive, else towards black

RC_PARAMS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "legend.fontsize": 8,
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


def _look(method: str) -> tuple[str, int]:
    """A colour, and the place of the first dashes."""
    if method in METHOD_COLOURS:
        return METHOD_COLOURS[method], 0
    if method in _LATER_METHODS:
        lap, place = divmod(_LATER_METHODS.index(method), len(OTHER_COLOURS))
        return OTHER_COLOURS[place], lap
    # Not `hash`, which changes from one process to the next.
    lap, place = divmod(zlib.crc32(method.encode()), len(OTHER_COLOURS))
    return OTHER_COLOURS[place], 2 + lap % 3


def method_colour(method: str) -> str:
    return _look(method)[0]


def line_styles(methods: Sequence[str]) -> list[dict[str, Any]]:
    """A colour and dashes for each line. The lines of one method differ in shade and dashes."""
    seen: Counter[tuple[str, int]] = Counter()
    styles = []
    for colour, dashes in map(_look, methods):
        index = seen[colour, dashes]
        seen[colour, dashes] += 1
        shade = _shade(colour, _SHADES[index % len(_SHADES)])
        styles.append({"color": shade, "linestyle": _DASHES[(dashes + index) % len(_DASHES)]})
    return styles


def _shade(colour: str, amount: float) -> str:
    target = 1.0 if amount > 0 else 0.0
    red, green, blue = (part + abs(amount) * (target - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))
