"""Run, tune and compare optimizers for stochastic min-max problems.

The names in `__all__` are the public Python interface. They load on first use, so that the
command line can answer without importing torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from saddlelab.old_names import OldNames
from saddlelab.version import __version__ as __version__

if TYPE_CHECKING:
    from saddlelab.core.errors import InputError as InputError
    from saddlelab.data.readers.tables import read_table as read_table
    from saddlelab.game.game import Game as Game
    from saddlelab.game.loop import Loop as Loop
    from saddlelab.game.metric import Metric as Metric
    from saddlelab.lab.api import compare as compare
    from saddlelab.lab.api import leaderboard as leaderboard
    from saddlelab.lab.api import tune as tune
    from saddlelab.lab.check import check as check
    from saddlelab.lab.reporting import load as load
    from saddlelab.lab.solve import solve as solve
    from saddlelab.optimizers.base import Optimizer as Optimizer
    from saddlelab.optimizers.base import Oracle as Oracle
    from saddlelab.optimizers.base import State as State
    from saddlelab.optimizers.base import Stepsizes as Stepsizes
    from saddlelab.report.comparison import Comparison as Comparison
    from saddlelab.report.leaderboard import Leaderboard as Leaderboard
    from saddlelab.report.portrait import portrait as portrait
    from saddlelab.report.result import Result as Result
    from saddlelab.report.result import load_result as load_result
    from saddlelab.report.tuning import Tuning as Tuning

_HOMES = {
    "Comparison": "report.comparison",
    "Game": "game.game",
    "InputError": "core.errors",
    "Leaderboard": "report.leaderboard",
    "Loop": "game.loop",
    "Metric": "game.metric",
    "Optimizer": "optimizers.base",
    "Oracle": "optimizers.base",
    "Result": "report.result",
    "State": "optimizers.base",
    "Stepsizes": "optimizers.base",
    "Tuning": "report.tuning",
    "check": "lab.check",
    "compare": "lab.api",
    "leaderboard": "lab.api",
    "load": "lab.reporting",
    "load_result": "report.result",
    "portrait": "report.portrait",
    "read_table": "data.readers.tables",
    "solve": "lab.solve",
    "tune": "lab.api",
}
__all__ = list(_HOMES)
_MODULES = ("estimators", "optimizers", "problems", "schedules", "theory", "torch_optim")
sys.meta_path.insert(0, OldNames())


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"saddlelab.{name}")
    if name in _HOMES:
        return getattr(import_module(f"saddlelab.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'saddlelab' has no attribute {name!r}")
