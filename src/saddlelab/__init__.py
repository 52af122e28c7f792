"""Run, tune and compare optimizers for stochastic min-max problems.

The names in `__all__` are the public Python interface. They load on first use, so that the
command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from saddlelab.api import solve
    from saddlelab.engine.result import Result
    from saddlelab.errors import InputError
    from saddlelab.io.results import load_result
    from saddlelab.optimizers.base import Optimizer, Oracle, State
    from saddlelab.problems.game import Game
    from saddlelab.problems.metric import Metric
    from saddlelab.report.portrait import portrait
    from saddlelab.schedules import Stepsizes

__version__ = "0.1.0"
__all__ = [
    "Game",
    "InputError",
    "Metric",
    "Optimizer",
    "Oracle",
    "Result",
    "State",
    "Stepsizes",
    "load_result",
    "portrait",
    "solve",
]

_HOMES = {
    "Game": "problems.game",
    "InputError": "errors",
    "Metric": "problems.metric",
    "Optimizer": "optimizers.base",
    "Oracle": "optimizers.base",
    "Result": "engine.result",
    "State": "optimizers.base",
    "Stepsizes": "schedules",
    "load_result": "io.results",
    "portrait": "report.portrait",
    "solve": "api",
}
_MODULES = ("optimizers", "problems", "schedules", "theory", "torch_optim")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"saddlelab.{name}")
    if name in _HOMES:
        return getattr(import_module(f"saddlelab.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'saddlelab' has no attribute {name!r}")
