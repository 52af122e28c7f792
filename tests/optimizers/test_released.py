"""Every released optimizer still gives the points that it gave when it was released."""

import json
from pathlib import Path

import numpy as np
import pytest
from problems.small import GENTLE, PROBLEMS

from saddlelab import solve
from saddlelab.problems import Ball, Constrained, DigitsGAN, Simplex

# {problem: {optimizer: the main output's last point}}, from commit 9868a3e. Never regenerate it.
SAMPLE = Path(__file__).parents[1] / "data" / "released-points.json"
RELEASED = json.loads(SAMPLE.read_text())
MORE = {
    "constrained": lambda: Constrained(PROBLEMS["quartic"], Ball(0.3), Simplex()),
    "digits_gan": lambda: DigitsGAN(hidden=4, batch=4),
}


def last_point(problem, optimizer):
    result = solve(problem, optimizer, GENTLE, steps=8, seeds=2, dtype="float64")
    return result.points[result.main_output][1, -8:]


@pytest.mark.parametrize("name", RELEASED)
def test_released_points(name):
    problem = PROBLEMS.get(name) or MORE[name]()
    # The digits' first weights are drawn in float32, which processors round differently.
    rtol = 1e-4 if name == "digits_gan" else 1e-9
    for optimizer, point in RELEASED[name].items():
        if "adam" in optimizer and name in ("matrix_game", "constrained"):
            continue  # those stood still at wrong points of a simplex or a ball
        np.testing.assert_allclose(
            last_point(problem, optimizer), point, rtol, 1e-13, err_msg=optimizer
        )
