"""Stepsize schedules."""

from saddlelab.core.power import Power
from saddlelab.core.power import Schedule as Schedule
from saddlelab.optimizers.base import Stepsizes as Stepsizes
from saddlelab.schedules.automatic import Auto, Constant, Theory

__all__ = ["Auto", "Constant", "Power", "Theory"]
