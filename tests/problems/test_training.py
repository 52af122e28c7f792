"""A `Game` as a real model is trained: any number of players, data, buffers and first weights."""

import copy
import io
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from problems.small import GENTLE, assert_same
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from saddlelab import Game, InputError, Metric, load_result, solve
from saddlelab.core.derived import Scaled
from saddlelab.core.problem import measure
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG, AltAdam
from saddlelab.problems import Bilinear, Box, Constrained, NonNegative, RingGAN
from saddlelab.problems.gans import ring_gan
from saddlelab.results.files import save_result
from saddlelab.schedules import Constant, Power

NORMS = {"hook": nn.utils.spectral_norm, "parametrized": nn.utils.parametrizations.spectral_norm}
every_norm = pytest.mark.parametrize("norm", NORMS.values(), ids=NORMS)
PROBE = torch.linspace(-1, 1, 6, dtype=torch.float64).reshape(3, 2)


def networks(norm):
    torch.manual_seed(0)
    generator = nn.Sequential(
        nn.Linear(2, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)
    )
    critic = nn.Sequential(norm(nn.Linear(2, 4)), nn.Tanh(), norm(nn.Linear(4, 1, bias=False)))
    return generator.double(), critic.double()


def distance(generator, critic, batch):
    return critic(batch[0]).mean() - critic(generator(batch[1])).mean()


def generator_loss(generator, critic, batch):
    return -critic(generator(batch[1])).mean()


def gan(players, loss=distance, drawn=None):
    def sample():
        batch = 1 + torch.randn(8, 2, dtype=torch.float64), torch.randn(8, 2, dtype=torch.float64)
        if drawn is not None:
            drawn.append(batch)
        return batch

    probe = Metric(lambda generator, critic: critic(generator(PROBE)).sum(), higher_is_better=True)
    return Game(*players, loss=loss, sample=sample, metrics={"probe": probe})


def assert_same_models(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=1e-8, atol=1e-10)


@every_norm
def test_descent_ascent_follows_a_plain_loop_in_weights_buffers_and_metrics(norm):
    players, plain, drawn = networks(norm), networks(norm), []
    game = gan(players, drawn=drawn)
    drawn.clear()
    result = solve(game, "gda", Power(1, 0.05, 0, 0, ratio=2), steps=15, seeds=1)
    groups = [
        {"params": plain[0].parameters()},
        {"params": plain[1].parameters(), "lr": 0.1, "maximize": True},
    ]
    optimizer = torch.optim.SGD(groups, lr=0.05)
    for batch in drawn:
        optimizer.zero_grad()
        distance(*plain, batch).backward()
        optimizer.step()
    game.load(result)
    assert players[0][1].num_batches_tracked == 15
    assert_same_models(players, plain)
    generator, critic = (player.eval() for player in plain)
    assert result.mean()[-1] == pytest.approx(critic(generator(PROBE)).sum().item(), rel=1e-8)


@every_norm
def test_alternating_adam_follows_the_usual_gan_loop(norm):
    players, plain, drawn = networks(norm), networks(norm), []
    game = gan(players, (generator_loss, lambda *given: -distance(*given)), drawn)
    drawn.clear()
    game.load(solve(game, AltAdam(inner=5), Power(1, 0.01, 0, 0, ratio=3), steps=4, seeds=1))
    adams = [
        torch.optim.Adam(p.parameters(), lr, (0.5, 0.9))
        for p, lr in zip(plain, (0.01, 0.03), strict=True)
    ]
    for critics_turn, batch in zip(([True] * 5 + [False]) * 4, drawn, strict=True):
        adams[critics_turn].zero_grad()
        (-distance(*plain, batch) if critics_turn else generator_loss(*plain, batch)).backward()
        adams[critics_turn].step()
    assert_same_models(players, plain)


def test_spectral_norm_holds():
    generator, critic = players = networks(nn.utils.spectral_norm)
    critic(generator(PROBE))  # a model that has been used, which deepcopy refuses
    game = gan(players)
    game.load(solve(game, "dseg", Constant(0.1, 0.1), steps=100, seeds=1))
    critic.eval()(PROBE)
    assert torch.linalg.matrix_norm(critic[0].weight, 2).item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "norm",
    [
        *(pytest.param(norm, marks=pytest.mark.integration) for norm in NORMS.values()),
        lambda layer: layer,
    ],
    ids=[*NORMS, "none"],
)
def test_buffers_belong_to_a_trajectory_through_batching_pruning_and_resuming(norm, tmp_path):
    game = Constrained(gan(networks(norm)), None, Box(-2, 2))
    batch = game, [Setting(DSEG(), Power(0.3, 0.2)), Setting(DSEG(), GENTLE)], Plan(6, 2)
    file = io.BytesIO()

    class PruneAndSave(Monitor):
        prune_steps, verdicts = (2,), iter([True, False])

        def hopeless(self, partial):
            return next(self.verdicts)

        def proceed(self, run):
            if run.process.step == 4:
                torch.save(run.snapshot(), file)
            return True

    kept = start_run(*batch).complete(PruneAndSave())[1]
    run = start_run(*batch)
    run.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    save_result(tmp_path, run.complete(Monitor())[1])
    alone = solve(game, "dseg", GENTLE, steps=6, seeds=1, seed=1)
    assert not np.allclose(*kept.buffers["0.1.running_mean"])
    for result in (kept, load_result(tmp_path)):
        np.testing.assert_allclose(result.curve()[1], alone.curve()[0], rtol=1e-9)
        for name, buffer in alone.buffers.items():
            np.testing.assert_allclose(result.buffers[name][1], buffer[0], rtol=1e-9)


@pytest.mark.parametrize("method", ["gda", "consensus"])
@pytest.mark.parametrize("seeds", [1, 2])
def test_a_buffer_that_is_assigned_anew_counts_each_call_and_nothing_else(method, seeds):
    class Counting(nn.Linear):
        def forward(self, x):
            self.calls = self.calls + 1
            return super().forward(x)

    model = Counting(1, 1)
    model.register_buffer("calls", torch.zeros(()))
    game = Game(model, torch.ones(1), loss=lambda model, y, batch: model(y))
    game.load(solve(game, method, steps=7, seeds=seeds))
    assert model.calls == 7


def test_each_seed_can_start_from_its_own_weights():
    def make(first):
        return Game(first, torch.ones(1), loss=lambda model, y, batch: model(y) * y)

    def starts(game, **keys):
        return solve(game, steps=1, path=True, **keys).paths["last"][:, 0]

    before = torch.get_rng_state()
    own = make(lambda: nn.Linear(1, 1))
    three = starts(own, seeds=3)
    assert torch.equal(torch.get_rng_state(), before)
    assert [len(set(column)) for column in three.T] == [3, 3, 1]
    np.testing.assert_array_equal(
        starts(make(lambda: nn.Linear(1, 1)), seeds=1, seed=2)[0], three[2]
    )
    np.testing.assert_array_equal(starts(Constrained(own, NonNegative()), seeds=3), three.clip(0))
    assert len(np.unique(starts(make(nn.Linear(1, 1)), seeds=3), axis=0)) == 1


def test_a_formula_with_sigma_has_the_noise_of_the_built_in_game():
    one = torch.ones(1, dtype=torch.float64)
    game = Game(one, one.clone(), loss=lambda x, y, batch: x * y, sigma=0.3)
    for method in ("dseg", "alt_gda"):
        ours, theirs = (
            solve(p, method, GENTLE, steps=20, seeds=2)
            for p in (game, Bilinear([[1.0]], sigma=0.3))
        )
        np.testing.assert_allclose(ours.curve(), theirs.curve("field_norm2"), rtol=1e-12)


TABLE = torch.from_numpy(np.random.default_rng(0).normal(size=(11, 2)))


class Examples(Dataset):
    def __len__(self):
        return len(TABLE)

    def __getitem__(self, row):
        return TABLE[row, 0], TABLE[row, 1].item()


def means(data, **keys):
    """Solved where each player stands at the mean of their column."""

    def loss(x, y, batch):
        first, second = batch.values() if isinstance(batch, dict) else batch
        return ((x - first).square() - (y - second).square()).mean() / 2

    zero = torch.zeros((), dtype=torch.float64)
    return Game(zero, zero.clone(), loss=loss, data=data, **keys)


def test_every_form_of_data_gives_the_same_run():
    first, second = TABLE.T
    forms = [{"a": first, "b": second.numpy()}, TensorDataset(first, second), Examples()]
    keys = {"schedule": GENTLE, "steps": 5, "seeds": 2}
    expected = solve(means((first, second), batch_size=4), **keys)
    assert len(set(expected.curve()[:, -1])) == 2
    for data in forms:
        assert_same(solve(means(data, batch_size=4), **keys), expected)
    assert_same(
        solve(means(TABLE, batch_size=4, sample=lambda rows: tuple(rows.T)), **keys), expected
    )


@pytest.mark.parametrize(
    ("batch_size", "terms"),
    [
        (4, 3),
        pytest.param(5, 2, marks=pytest.mark.integration),
        pytest.param(None, 1, marks=pytest.mark.integration),
    ],
)
def test_data_is_a_finite_sum_whose_solution_is_that_of_all_rows(batch_size, terms):
    game = means(Examples(), batch_size=batch_size)
    assert game.operator.components == terms
    result = solve(game, "svre", Constant(0.4), steps=100, seeds=2, record_every=100)
    np.testing.assert_allclose(result.points["last"], [TABLE.mean(0)] * 2, atol=1e-6)
    assert result.mean()[-1] < 1e-12


def test_an_epoch_of_reshuffling_sees_each_row_once():
    seen = []
    game = Game(
        torch.ones(1),
        torch.ones(1),
        loss=lambda x, y, rows: seen.append(rows.tolist()) or x * y,
        data=torch.arange(11),
        batch_size=4,
        metrics={"x": lambda x, y: x},
    )
    solve(game, "seg_rr", GENTLE, steps=12, seeds=1)
    epochs = [
        [row for rows in seen[first : first + 6 : 2] for row in rows] for first in range(0, 24, 6)
    ]
    assert [sorted(epoch) for epoch in epochs] == [list(range(11))] * 4
    assert len(set(map(tuple, epochs))) > 1


def test_cournot_reaches_its_equilibrium():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cournot.py"))
    market = example["make"](sigma=0.0)
    market.load(solve(market, "alt_gda", Constant(eta1=0.4), steps=40, seeds=2))
    assert [firm.item() for firm in market.players] == pytest.approx([3, 2, 1], abs=1e-5)


@pytest.mark.parametrize(
    "wrap", [lambda game: game, lambda game: Scaled(game, 2.0)], ids=["plain", "scaled"]
)
def test_constraints_keep_a_games_own_metrics_and_its_load(wrap):
    x, y = torch.ones(1), torch.ones(1)
    metrics = {
        "dist2": lambda x, y: x**2 + y**2,
        "field_norm2": Metric(lambda x, y: x, higher_is_better=True),
    }
    game = wrap(
        Constrained(Game(x, y, loss=lambda x, y, batch: x * y, metrics=metrics), Box(0.5, 1), Box())
    )
    result = solve(copy.copy(game), steps=100, seeds=1)
    assert (result.main_metric, set(result.final["last"])) == ("dist2", {*metrics, "residual2"})
    assert result.higher_is_better("field_norm2")
    game.load(result)
    assert (x.item(), y.item(), result.mean()[-1]) == (0.5, 1, 1.25)


def three(**keys):
    return Game(players=[torch.ones(1) for _ in range(3)], **keys)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: three(loss=sum), "a loss for each of its 3 players, not 1"),
        (lambda: Constrained(three(field=sum), Box(), Box()), "a set or None for each of its 3"),
        (lambda: Game(torch.ones(1), players=[torch.ones(1)], field=sum), "either min_player"),
        (lambda: Game(players=[torch.ones(1), 3], field=sum), r"players\[1\]: must be a tensor"),
        (lambda: Game(players=[torch.ones(1)] * 2, field=sum), "must not share parameters"),
        (lambda: three(field=sum, sigma=-1), "sigma: must be at least 0"),
        (lambda: three(field=sum, batch_size=4), "batch_size needs data"),
        (lambda: means(TABLE, batch_size=0), "batch_size: must be at least 1"),
        (lambda: means((TABLE, TABLE[:3])), r"same number of rows, not \[11, 3\]"),
        (lambda: means(TABLE[:0]), "has no rows"),
        (lambda: means("table.csv"), "data: must be a tensor"),
        (lambda: means(DataLoader(Examples())), "the loader's dataset"),
        (lambda: Metric(sum, higher_is_better="lower"), "Metric: must be like"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_the_rings_penalty_uses_the_critics_true_gradient():
    critic, x = RingGAN(hidden=8).max_player, torch.randn(5, 2, requires_grad=True)
    torch.testing.assert_close(
        ring_gan._slope(critic, x), torch.autograd.grad(critic(x).sum(), x)[0]
    )


@pytest.mark.parametrize(
    ("modes", "radius", "expected"), [(8, 2, [1, 8, 1]), (2, 2, [0.25, 2, 1]), (8, 1.8, [0, 0, 0])]
)
def test_the_rings_metrics(modes, radius, expected, monkeypatch):
    angles = torch.arange(2000) % modes * torch.pi / 4
    monkeypatch.setattr(
        ring_gan, "_generate", lambda *_: radius * torch.stack([angles.cos(), angles.sin()], 1)
    )
    game = RingGAN(hidden=4)
    assert [value.item() for value in measure(game, game.start[None]).values()] == expected


@pytest.mark.integration
def test_tuned_alternating_adam_finds_all_the_rings_modes(lab):
    lab(
        "sweep tune problem=ring_gan optimizer=alt_adam optimizer.inner=5 "
        "run.calls=4500 run.seeds=1 hydra.sweeper.n_trials=4"
    )
    folder = lab.latest() / "winner"
    # At any one record a mode may be a little off its centre, and rounding decides at which.
    assert np.median(load_result(folder).curve("modes")[:, -7:], axis=1).tolist() == [8, 8, 8]
    assert (folder / "samples.png").exists()
