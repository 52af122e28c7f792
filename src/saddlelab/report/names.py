"""The words that figures use for methods, problems, iterates and metrics."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from saddlelab.core.registry import named_classes
from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording

_SUITE_GAMES = {"ill_conditioned": "ill-conditioned", "unequal_players": "unequal players"}
_ITERATES = {"average": "averaged iterate", "epoch": "last epoch's iterate"}
_METRICS = {
    "dist2": "squared distance",
    "field_norm2": "squared norm of the field",
    "residual2": "squared natural residual",
}
X_LABELS = {"steps": "steps", "calls": "oracle calls"}


class Traits(NamedTuple):
    """What a class says of how it is shown."""

    name: str
    title: str = ""
    colour: str | None = None
    dashes: int = 0


def traits(declaring: Any) -> dict[str, Any]:
    return {key: getattr(declaring, key) for key in Traits._fields if hasattr(declaring, key)}


def traits_of(group: str, name: str, results: Iterable[Recording] = ()) -> Traits:
    """A result holds its own. For an older one the class is asked, which imports torch."""
    held = [result.notes.get("traits", {}).get(group) for result in results]
    if own := next((own for own in held if own and own.get("name") == name), None):
        return Traits(**{key: own[key] for key in Traits._fields if key in own})
    kind = None if held and all(held) else named_classes(f"saddlelab.{group}s").get(name)
    return Traits(**traits(kind)) if kind else Traits(name, _SUITE_GAMES.get(name, ""))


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
