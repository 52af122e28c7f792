"""Rules built at random from the traceable operations: compiled and uncompiled runs are equal."""

import random

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS

from saddlelab import Optimizer, State, solve

# Each letter is a kind of value: Real and Mask are tensors, Number is Python's, Weak a mask's
# product, which torch holds in float32 or as an integer. No formula may blow up or amplify much.
FORMS = {
    "R": [
        *("({R} + {R}) / 2", "({R} - {N} * {R}) / 2", "({R} * {R}).tanh()", "-{R}", "1 - {R}"),
        *("{R} / (1 + {R}.abs())", "2 / (2 + {R}.square())", "(1 + {R} ** 2).sqrt()"),
        *(
            "(-{R}.abs()).exp()",
            "torch.log(1 + {R}.abs())",
            "(1 + {R}.abs()) ** 0.3",
            "0.5 ** {R}.abs()",
        ),
        *("{R} % 0.7", "{R} % -0.7", "{R}.clamp(-0.3, 0.4)", "{R}.clamp(max={N})"),
        *("torch.maximum({R}, {R})", "{R}.minimum({R})", "torch.where({M}, {R}, {R})"),
        *("torch.where({M}, 0.3, {R})", "{M} * {R}", "{W} * {R}", "{R} + {W}", "{R} - {N}"),
        *("{R} + {M}", "{R}.sum(-1, keepdim=True) / 4", "{R}.cumsum(-1) / 4"),
        *("{R}.amax(-1, keepdim=True)", "{R}.norm(dim=-1, keepdim=True) / 2"),
        *(
            "{R}.sort(-1)[0]",
            "{R}.sort(-1, descending=True)[0]",
            "{R}[..., :1]",
            "{R}.sum(-1)[..., None] / 4",
        ),
        *("({R} + 0 * x) @ MATRIX", "VECTOR * {R}", "VECTOR - {R}", "torch.ones_like({M}) * {R}"),
        "torch.cat([({R} + 0 * x)[..., 1:], torch.zeros_like(x[..., :1])], -1)",
        "({R} + 0 * x).reshape(*x.shape[:2], 2, 2).mT.flatten(-2)",
    ],
    "M": [
        "{R} > {R}",
        "{R} <= {N}",
        "{M} + {M}",
        "{M} * {M}",
        "{M} + (t > 12)",
        "{M} == {M}",
        "{W} > 0.1",
    ],
    "W": [
        *("{M} * 0.1", "{M} * 2", "{M} * {N}", "{M} + 1", "{W} + {W}", "1 - {W}", "{W} * {M}"),
        *("torch.where({M}, 0.3, -0.1)", "({M} * 1).sum(-1, keepdim=True)", "{M}.cumsum(-1)"),
    ],
    "N": ["({N} + {N}) / 2", "{N} * {N}", "(t > 9) + (t > 15) - 0.5", "(t % 7 == 3) * {N}"],
}
LEAVES = {
    "R": ["x", "memory", "field", "part", "sizes.gamma", "oracle.uniform()", "oracle.normal()"],
    "M": ["x > 0.1", "field < 0", "oracle.uniform() < 0.5"],
    "W": ["(x > 0.1) * 0.1", "(field < 0) * 3"],
    "N": ["0.3", "-1", "1 / t", "t**-0.5", "t % 2"],
}
STEP = """
def step(self, state, oracle, sizes):
    x, memory, t = state.x, state.memory, sizes.t
    field, part = oracle(x), oracle(x, player=1)
    return State(x - sizes.eta * (field + {}), memory=(memory + {}).tanh() / 2)
"""
CONSTANTS = {
    "MATRIX": torch.linspace(-0.5, 0.4, 16, dtype=torch.float64).reshape(4, 4),
    "VECTOR": torch.tensor([0.5, -1.0, 0.1, 0.7]),
}


def formula(chance, kind, depth):
    if depth == 0:
        return f"({chance.choice(LEAVES[kind])})"
    first, *pieces = chance.choice(FORMS[kind]).split("{")
    return "(" + first + "".join(formula(chance, p[0], depth - 1) + p[2:] for p in pieces) + ")"


def random_rule(seed):
    chance = random.Random(seed)
    sums = [" + ".join(formula(chance, "R", depth) for depth in (1, 2, 3)) for _ in range(2)]
    scope = {"torch": torch, "State": State, **CONSTANTS}
    exec(source := STEP.format(*sums), scope)
    members = {"step": scope["step"], "init": lambda self, x, oracle: State(x, memory=x / 3)}
    return type("Random", (Optimizer,), members)(), source


# Rule 47 needs float32's rounding inside a float64 run.
@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=() if s < 4 or s == 47 else pytest.mark.integration) for s in range(75)],
)
def test_a_random_rule(seed, routes, caplog):
    rule, source = random_rule(seed)
    compiled, eager = (
        solve(PROBLEMS["quartic"], rule, GENTLE, steps=24, seeds=3, path=True, compile=path)
        for path in (True, False)
    )
    assert not caplog.text, source
    assert routes[0] == "c"
    assert eager.status == "finished"
    np.testing.assert_allclose(
        compiled.paths["last"], eager.paths["last"], 0, 1e-11, err_msg=source
    )
