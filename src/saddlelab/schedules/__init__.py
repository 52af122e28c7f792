"""Stepsize schedules, and the stepsizes that suit each problem and method."""

from saddlelab.optimizers.base import Stepsizes as Stepsizes
from saddlelab.schedules.automatic import Auto, Constant, Theory
from saddlelab.schedules.power import Power
from saddlelab.schedules.power import Schedule as Schedule

__all__ = ["Auto", "Constant", "Power", "Theory"]
