import numpy as np
import pytest
import torch

from saddlelab import InputError, solve, torch_optim
from saddlelab.optimizers import Adam
from saddlelab.problems import Affine, Ball, Bilinear, CappedSimplex, Constrained, Simplex
from saddlelab.schedules import Constant, Power

GAME = Bilinear([[1.0, 0.3], [-0.2, 1.4]], sigma=0, start=[1, 0.5, -0.3, 0.8])


def test_adam_is_torchs_adam():
    x = GAME.start.clone()
    reference = torch.optim.Adam([x], 0.05, betas=(0.5, 0.9))
    for _ in range(10):
        x.grad = GAME.field(x)
        reference.step()
    ours = solve(GAME, "adam", Power(1, 0.05, 0, 0), steps=10, seeds=1)
    np.testing.assert_allclose(ours.points["last"][0], x, rtol=1e-12)


def test_extra_adam_converges_on_a_bilinear_game_where_adam_does_not():
    ends = [solve(GAME, name, steps=3000, seeds=1).mean()[-1] for name in ("extra_adam", "adam")]
    assert ends[0] < ends[1] / 10


@pytest.mark.parametrize(
    ("name", "spent"), [("dseg", 100), ("og", 101), ("shgd", 100), ("adam", 101)]
)
def test_a_budget_of_calls_sets_the_steps(name, spent):
    result = solve(GAME, name, calls=101, seeds=1)
    assert result.oracle_calls + result.jacobian_products == spent


def test_a_negative_beta1_is_a_negative_momentum():
    x, mean, square = GAME.start.clone(), 0, 0
    for k in range(1, 6):
        field = GAME.field(x)
        mean, square = -0.4 * mean + 1.4 * field, 0.9 * square + 0.1 * field**2
        x = x - 0.05 * mean / (1 - (-0.4) ** k) / ((square / (1 - 0.9**k)).sqrt() + 1e-8)
    ours = solve(GAME, Adam(beta1=-0.4), Power(1, 0.05, 0, 0), steps=5, seeds=1)
    np.testing.assert_allclose(ours.points["last"][0], x, rtol=1e-12)
    torch_optim.ExtraAdam([torch.ones(2)], betas=(-0.4, 0.9))
    with pytest.raises(InputError, match="betas"):
        torch_optim.ExtraAdam([torch.ones(2)], betas=(0.4, -0.9))


@pytest.mark.parametrize("name", ["adam", "extra_adam", "optimistic_adam", "alt_adam", "tiada"])
@pytest.mark.parametrize("tied", [Simplex(), Ball(0.5), CappedSimplex(0.6)])
def test_a_scale_for_each_entry_does_not_stall_within_a_set(name, tied):
    game = Affine(np.eye(6), [1, 1.3, 4, 2, 0.5, -3], split=3, sigma=0)
    schedule = Power(0.1, 0.1, 0.5, 0.5, 9) if "adam" in name else Constant(eta1=1.0)
    result = solve(Constrained(game, tied, tied), name, schedule, steps=300, seeds=1)
    assert result.mean()[-1] < 1e-4
