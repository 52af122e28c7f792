"""Hydra's plugins again, under the other names that users' configs may have as a `_target_`."""

from types import SimpleNamespace

from saddlelab.cli import plugins


def _home(module: str, plugin: type) -> SimpleNamespace:
    """Hydra knows a plugin by its module and its name."""
    alias = type(plugin.__name__, (plugin,), {"__module__": f"{__name__}.{module}"})
    return SimpleNamespace(**{plugin.__name__: alias})


launcher = _home("launcher", plugins.BatchedLauncher)
grid = _home("grid", plugins.GridSweeper)
tuning = SimpleNamespace(sweeper=_home("tuning.sweeper", plugins.Tuner))
leaderboard = SimpleNamespace(sweeper=_home("leaderboard.sweeper", plugins.Leaderboard))
