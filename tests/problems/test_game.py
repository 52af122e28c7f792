"""The user's own players and losses."""

import numpy as np
import pytest
import torch
from problems.small import GENTLE
from torch import nn

from saddlelab import Game, InputError, solve
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG
from saddlelab.problems import Bilinear, DigitsGAN
from saddlelab.schedules import Power

C = torch.tensor([[1.0, 0.3], [-0.2, 1.4]], dtype=torch.float64)
START = torch.tensor([1.0, 0.0], dtype=torch.float64)


def payoff(theta, phi, batch):
    return theta @ C @ phi


@pytest.mark.parametrize("method", ["dseg", "shgd"])
@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.parametrize(
    "form",
    [
        {"loss": payoff},
        {"loss": (payoff, lambda theta, phi, batch: -payoff(theta, phi, batch))},
        {"field": lambda theta, phi, batch: (C @ phi, -theta @ C)},
    ],
    ids=["loss", "losses", "field"],
)
def test_each_form_gives_the_closed_forms_iterates(form, seeds, method):
    game = Game(START, START.clone(), **form)
    ours, theirs = (
        solve(p, method, GENTLE, steps=10, seeds=seeds) for p in (game, Bilinear(C, sigma=0))
    )
    np.testing.assert_allclose(ours.points["last"], theirs.points["last"], rtol=1e-12)
    np.testing.assert_allclose(ours.curve(), theirs.curve("field_norm2"), rtol=1e-12)
    assert "looped" not in ours.notes


def networks(*layers, looped=False):
    torch.manual_seed(0)
    generator, critic = nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 4), *layers, nn.Linear(4, 1))

    def loss(generator, critic, batch):
        if looped:
            batch["latent"].sum().item()
        return critic(batch["real"]).mean() - critic(generator(batch["latent"])).tanh().mean()

    def sample():
        return {"real": torch.randn(8, 2) + 1, "latent": torch.randn(8, 2)}

    metrics = {"bias": lambda generator, critic: generator.bias.square().sum()}
    return generator, Game(generator, critic, loss=loss, sample=sample, metrics=metrics)


def test_vectorised_and_looped_runs_agree_and_seeds_stand_alone(caplog):
    keys = {"steps": 10, "dtype": "float64"}
    settings = [Setting(DSEG(), schedule) for schedule in (Power(), GENTLE)]
    batch = start_run(networks()[1], settings, Plan(10, 3)).complete(Monitor())[1]
    assert not caplog.text
    looped = solve(networks(looped=True)[1], "dseg", GENTLE, seeds=3, **keys)
    alone = solve(networks()[1], "dseg", GENTLE, seeds=1, seed=2, **keys)
    assert "one by one" in caplog.text
    assert "looped" in looped.notes
    np.testing.assert_allclose(looped.points["last"], batch.points["last"], rtol=1e-9)
    np.testing.assert_allclose(alone.curve()[0], batch.curve()[2], rtol=1e-9)
    assert len(set(batch.curve()[:, -1])) == 3


def test_dropout_and_batchnorm_give_the_same_numbers_each_time():
    runs = [
        solve(networks(nn.BatchNorm1d(4), nn.Dropout())[1], "og", GENTLE, steps=5, seeds=seeds)
        for seeds in (2, 1)
    ]
    np.testing.assert_array_equal(runs[0].curve()[0], runs[1].curve()[0])


def test_trained_weights_load_back_and_only_then_change_the_modules():
    generator, game = networks()
    before, random = generator.bias.detach().clone(), torch.get_rng_state()
    result = solve(game, "dseg", GENTLE, steps=10, seeds=2)
    assert torch.equal(generator.bias, before)
    assert torch.equal(torch.get_rng_state(), random)
    game.load(result, seed=1)
    assert generator.bias.square().sum().item() == pytest.approx(result.curve()[1, -1])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either a loss or a field"),
        ({"loss": lambda a, b, batch: a * b}, r"test_game.py, line \d+.*not shape \(2,\)"),
        ({"loss": lambda a, b, batch: torch.ones(())}, "must depend on the players"),
        ({"field": lambda a, b, batch: a}, "a tensor for each parameter"),
        ({"loss": payoff, "sample": lambda: np.random.default_rng().random(3)}, "two different"),
    ],
)
def test_mistakes_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        solve(Game(START, START.clone(), **keys), steps=2, seeds=2)


def test_the_digits_penalty_uses_the_critics_true_gradient():
    game = DigitsGAN(hidden=8)
    generator, critic = game.min_player, game.max_player
    real, latent, blend = batch = game._sample()
    between = torch.lerp(generator(latent), real, blend)
    (slope,) = torch.autograd.grad(critic(between).sum(), between)
    distance = critic(real).mean() - critic(generator(latent)).mean()
    expected = distance - (slope.norm(dim=1) - 1).square().mean()
    torch.testing.assert_close(game._loss(generator, critic, batch), expected)


@pytest.mark.integration
def test_the_digits_are_recognisable(lab):
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    from saddlelab import load_result

    lab("run problem=digits_gan")
    assert "samples.png" in {
        file.path for file in lab.client().list_artifacts(lab.runs()[0].info.run_id)
    }
    game, digits = DigitsGAN(), load_digits()
    game.load(load_result(lab.latest("outputs")))
    latent = torch.randn(1000, 16, generator=torch.Generator().manual_seed(0))
    reader = LogisticRegression(max_iter=1000).fit(digits.data / 16, digits.target)
    belief = reader.predict_proba(game.min_player(latent).detach().numpy())
    # Digits with each pixel shuffled between images score 0.53, and real ones 0.97.
    shapeless = reader.predict_proba(np.random.default_rng(0).permuted(digits.data, axis=0) / 16)
    assert np.median(belief.max(1)) > np.median(shapeless.max(1)) + 0.15
    assert np.bincount(belief.argmax(1), minlength=10).min() > 30
