"""The commands. They turn configs into the lab's requests, and only they import Hydra."""

from saddlelab.cli.commands import main

__all__ = ["main"]
