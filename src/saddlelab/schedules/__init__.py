"""Stepsize schedules. Each comes down to the five numbers of `Power`, and a `ratio`.

`ratio` multiplies both stepsizes of the second player. A list such as `[1,2,4]` gives a factor to
each player. It batches and tunes like any other number.
"""

from saddlelab.core.power import Power
from saddlelab.core.power import Schedule as Schedule
from saddlelab.optimizers.base import Stepsizes as Stepsizes
from saddlelab.schedules.automatic import Auto, Constant, Theory

__all__ = ["Auto", "Constant", "Power", "Theory"]
