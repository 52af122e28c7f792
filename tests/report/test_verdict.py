import re

import numpy as np
import pytest

from saddlelab import solve
from saddlelab.core.scales import Scale
from saddlelab.problems import Affine, Quadratic
from saddlelab.report.verdict import verdict
from saddlelab.schedules import Power

STEADY = Power(0.1, 0.1, 0, 0, 0)


@pytest.mark.parametrize(
    ("run", "words", "poor"),
    [
        (("bilinear", "dseg"), r"fell from 2 to \S+, \d\.\d× the statistical floor\.", False),
        (("bilinear", "anchored"), r"fell .*, far above the statistical floor \(\d+×\)\.", True),
        ((Quadratic(condition=1e3), "dseg", "theory"), "worse than it began.*still growing", True),
        ((Affine([[-1.0]]), "gda", STEADY), "8 of 8 seeds diverged, the first by step 1", True),
        ((Affine([[1.0]], sigma=0), "gda", STEADY), r"fell from 1 to \S+e-\d+\.$", False),
        ((Affine([[1.0]], sigma=0, start=[0]), "gda", STEADY), r"stayed at 0\.$", False),
    ],
)
def test_each_way_to_end(run, words, poor):
    result = solve(*run, steps=1000, seeds=8)
    assert re.search(words, verdict(result).words)
    assert verdict(result).poor == poor
    assert verdict(result).words in repr(result)


def test_a_noisy_plateau_is_not_growth_and_a_late_rise_is():
    game = Affine([[1.0]], start=[30])
    results = [solve(game, "gda", STEADY, steps=500, seeds=1, seed=seed) for seed in range(20)]
    assert sum("growing" in verdict(result).words for result in results) <= 1
    results[0].curve()[:, results[0].steps > 300] = 5
    assert verdict(results[0]).words.endswith("and is still growing.")


def test_the_direction_is_the_metrics_own_and_is_never_guessed():
    result = solve("quartic", steps=100, seeds=1)
    assert np.diff(result.mean()[[0, -1]]) < 0
    result.scales["dist2"] = Scale(higher_is_better=True)
    assert "worse than it began" in verdict(result).words
    result.scales["dist2"] = Scale()
    assert verdict(result).words.startswith("dist2 went from 2 to") and not verdict(result).poor
