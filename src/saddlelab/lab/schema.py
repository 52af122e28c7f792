"""Checks a config section against the signature of what it builds."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from saddlelab.core.errors import InputError, check_number, suggest


@dataclass(frozen=True)
class Tracking:
    """The `tracking.*` keys."""

    enabled: bool = True
    uri: str | None = None
    experiment: str | None = None  # None is the one that MLFLOW_EXPERIMENT_ID names
    name: str | None = None

    def __post_init__(self) -> None:
        if self.experiment is not None and not self.experiment.strip():
            raise InputError("tracking.experiment: must not be empty")


@dataclass(frozen=True)
class Handling:
    """The `run.*` keys that have no say in the numbers."""

    batch_size: int | None = None
    checkpoint_seconds: float = 30.0
    force: bool = False

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            check_number("run.batch_size", self.batch_size, at_least=1)
        check_number("run.checkpoint_seconds", self.checkpoint_seconds, at_least=0)


SetName = Literal["box", "ball", "simplex", "nonnegative", "capped_simplex", "l1", "group_norm"]
Bound = float | tuple[float, ...]


@dataclass(frozen=True)
class Constraints:
    """The `constraints.*` keys."""

    min: SetName | None = None
    min_low: Bound = -1.0
    min_high: Bound = 1.0
    min_radius: float = 1.0
    min_cap: float = 1.0
    min_weight: Bound = 1.0
    min_groups: int | tuple[int, ...] = 1
    max: SetName | None = None
    max_low: Bound = -1.0
    max_high: Bound = 1.0
    max_radius: float = 1.0
    max_cap: float = 1.0
    max_weight: Bound = 1.0
    max_groups: int | tuple[int, ...] = 1


def tracking_of(config: Mapping[str, Any]) -> Tracking:
    return typed("tracking", Tracking, section_of(config, "tracking"))()


def handling_of(config: Mapping[str, Any]) -> Handling:
    given = {k: v for k, v in section_of(config, "run").items() if hasattr(Handling, k)}
    return typed("run", Handling, given)()


def section_of(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    section = config.get(name)
    if not isinstance(section, dict):
        raise InputError(f"{name}: must be a section of keys, not {section!r}")
    return section


@cache
def parameter_types(target: Callable[..., Any]) -> dict[str, Any]:
    """By name; "**" stands for any further keyword."""
    try:
        function = inspect.getattr_static(target, "__init__") if inspect.isclass(target) else target
        hints = get_type_hints(function)
    except (NameError, TypeError):  # a user's annotation that only a type checker can resolve
        hints = {}
    types = {
        "**" if p.kind is p.VAR_KEYWORD else name: hints.get(name, _implied_type(p.default))
        for name, p in inspect.signature(target).parameters.items()
        if p.kind is not p.VAR_POSITIONAL
    }
    if "**" in types and vars(target).get("passes_keywords_on"):
        del types["**"]
        return parameter_types(target.__mro__[1]) | types  # type: ignore[attr-defined]
    return types


@cache
def _parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target).parameters


def _implied_type(default: Any) -> Any:
    return float if isinstance(default, float) else Any


def typed(section: str, target: Any, given: Mapping[str, Any]) -> Callable[..., Any]:
    """`target` with the arguments `given`, in the types that it declares: 1e5 as an int."""
    types = parameter_types(target)
    for key in given:
        if key not in types and "**" not in types:
            advice = suggest(key, types) if types else "It takes no settings"
            raise InputError(f"{section}.{key}: unknown key. {advice}")
    for key, parameter in _parameters(target).items():
        if key in types and key not in given and parameter.default is parameter.empty:
            raise InputError(f"{section}.{key}: has no default, so give it a value")
    arguments = {k: convert(f"{section}.{k}", types.get(k, Any), v) for k, v in given.items()}
    return partial(target, **arguments)


def convert(key: str, kind: Any, value: Any) -> Any:
    try:
        converted = _adapter(kind).validate_python(value)
    except ValidationError as error:
        expected = re.sub("^Input should|, (unable|got).*", "", error.errors()[0]["msg"])
        raise InputError(f"{key}: must{expected}, not {str(value)[:60]!r}") from None
    if isinstance(value, bool) and not isinstance(converted, bool):
        raise InputError(f"{key}: cannot be {str(value).lower()}")
    return converted


@cache
def _adapter(kind: Any) -> TypeAdapter:
    config = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True)
    return TypeAdapter(kind, config=config)
