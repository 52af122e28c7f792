"""The words that figures use for methods, problems, iterates and metrics."""

import json
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from saddlelab.core.registry import named_classes
from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording

_SUITE_GAMES = {"ill_conditioned": "ill-conditioned", "unequal_players": "unequal players"}
_SUITE_GAMES |= {"heavy_tails": "heavy tails", "leduc": "Leduc poker", "weak_minty": "weak Minty"}
_ITERATES = {"average": "averaged iterate", "epoch": "last epoch's iterate"}
_METRICS = {
    "dist2": "squared distance",
    "field_norm2": "squared norm of the field",
    "residual2": "squared natural residual",
}
X_LABELS = {"steps": "steps", "calls": "oracle calls", "seconds": "seconds"}


class Traits(NamedTuple):
    """What a class says of how it is shown."""

    name: str
    title: str = ""
    colour: str | None = None
    dashes: int = 0


def traits(declaring: Any) -> dict[str, Any]:
    return {key: getattr(declaring, key) for key in Traits._fields if hasattr(declaring, key)}


def traits_of(group: str, name: str, results: Iterable[Recording] = ()) -> Traits:
    """A result holds its own. Without results the class is asked, which imports torch."""
    held = [result.notes.get("traits", {}).get(group) or _older(group, name) for result in results]
    if own := next((own for own in held if own.get("name") == name), None):
        return Traits(**{key: own[key] for key in Traits._fields if key in own})
    kind = None if held else named_classes(f"saddlelab.{group}s").get(name)
    return Traits(**traits(kind)) if kind else Traits(name, _SUITE_GAMES.get(name, ""))


@cache
def _older(group: str, name: str) -> dict[str, Any]:
    """A result from before results held traits is shown as its own release showed it."""
    released = json.loads(Path(__file__).with_name("older_traits.json").read_text("utf-8"))[group]
    return (
        dict(zip(Traits._fields, [name, *released[name]], strict=False)) if name in released else {}
    )


def method_title(label: str, results: Iterable[Recording] = ()) -> str:
    """`dseg eta1=0.1` becomes `DSEG eta1=0.1`."""
    return _titled("optimizer", label, results)


def problem_title(label: str, results: Iterable[Recording] = ()) -> str:
    return _titled("problem", label, results)


def iterate_title(output: str) -> str:
    return _ITERATES.get(output, f"{output} iterate")


def y_label(result: Recording, metric: str) -> str:
    said = result.scales.get(metric, Scale()).higher_is_better
    return _METRICS.get(metric, metric) + " (higher is better)" * bool(said)


def _titled(group: str, label: str, results: Iterable[Recording]) -> str:
    return re.sub(
        r"^\w+(?=$|[ ,])", lambda word: traits_of(group, word[0], results).title or word[0], label
    )
