"""A user's game gives the same numbers looped, batched and compiled, or says why it is not."""

import itertools
import os
import random
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problems.small import GENTLE
from torch import nn
from torch.utils.checkpoint import checkpoint

from saddlelab import Game, solve
from saddlelab.backends import costs
from saddlelab.backends.routes import BACKENDS, REHEARSALS
from saddlelab.backends.traced import compiler, rewrites
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG
from saddlelab.schedules import Power


def distance(generator, critic, batch):
    return critic(batch[0]).mean() - critic(generator(batch[1])).tanh().mean()


def penalised(generator, critic, batch):
    blend = torch.rand(len(batch[0]), 1, dtype=torch.float64)
    between = torch.lerp(batch[0], generator(batch[1]), blend).detach().requires_grad_()
    (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
    return distance(generator, critic, batch) - (slope.norm(dim=1) - 1).square().mean()


def checkpointed(generator, critic, batch):
    return distance(generator, lambda x: checkpoint(critic, x, use_reentrant=False), batch)


def noised_in_place(generator, critic, batch):
    batch[0].add_(torch.randn_like(batch[0]))
    return distance(generator, critic, batch)


def sample():
    return 1 + torch.randn(6, 2, dtype=torch.float64), torch.randn(6, 2, dtype=torch.float64)


def gan(loss=distance, between=list, norm=lambda layer: layer, **keys):
    torch.manual_seed(0)
    critic = nn.Sequential(norm(nn.Linear(2, 4)), *between(), nn.Tanh(), nn.Linear(4, 1))
    keys = {"sample": sample, "metrics": {"size": lambda g, c: g.weight.square().sum()}} | keys
    return Game(nn.Linear(2, 2).double(), critic.double(), loss=loss, **keys)


def attention():
    return nn.TransformerEncoderLayer(4, 2, 4, dropout=0.3), nn.BatchNorm1d(4)


def with_everything():
    def between():
        return nn.BatchNorm1d(4), nn.Dropout()

    return gan(penalised, between, nn.utils.spectral_norm)


def convolutional():
    layers = nn.Conv1d(1, 2, 1), nn.InstanceNorm1d(2), nn.LeakyReLU(inplace=True), nn.Dropout1d()
    return nn.Unflatten(1, (1, 4)), *layers, nn.MaxPool1d(2), nn.Flatten()


def indexed(generator, critic, batch):
    """It picks weights by the batch, and fills a tensor piece by piece."""
    parts = torch.zeros(2, dtype=torch.float64)
    parts[0] = generator.bias.softmax(0)[(batch[0][:, 0] > 1).long()].mean()
    parts[1:] += distance(generator, critic, (torch.normal(batch[0], 0.1), batch[1]))
    return parts.sum()


GAMES = {
    "convolution": lambda: gan(penalised, convolutional),
    "indexed": lambda: gan(indexed),
    "penalty": lambda: gan(penalised),
    "dropout": lambda: gan(between=lambda: [nn.Dropout()]),
    "spectral": lambda: gan(norm=nn.utils.spectral_norm),
    "parametrized": lambda: gan(norm=nn.utils.parametrizations.spectral_norm),
    "checkpoint": lambda: gan(checkpointed),
    "in place": lambda: gan(noised_in_place),
    "attention": lambda: gan(between=attention),
    "all data": lambda: gan(penalised, sample=None, data=(torch.ones(5, 2), torch.eye(5, 2))),
    "default metric": lambda: gan(penalised, metrics=None),
    "everything": with_everything,
}


def run(game, method="dseg", **keys):
    return solve(game, method, GENTLE, **{"steps": 5, "seeds": 3, "compile": False} | keys)


def on_routes(game, names, steps, seeds, backends=BACKENDS, **plan):
    chosen = [backend for backend in backends if backend.name in names]
    settings, plan = [Setting(DSEG(), GENTLE)], Plan(steps, seeds, **plan)
    return start_run(game, settings, plan, backends=chosen).complete(Monitor())[0]


def assert_same(ours, theirs, rows=slice(None)):
    pairs = [(ours.points["last"], theirs.points["last"]), (ours.curve(), theirs.curve())]
    for one, other in pairs + [(ours.buffers[k], theirs.buffers[k]) for k in theirs.buffers]:
        np.testing.assert_allclose(one[rows], other, rtol=1e-8, atol=1e-11)


SLOW = ("attention", "convolution", "parametrized", "checkpoint", "default metric")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.integration] * (name in SLOW)) for name in GAMES]
)
def test_seeds_run_together_with_the_numbers_of_each_alone(name, caplog):
    together = run(GAMES[name]())
    assert not caplog.text
    assert_same(together, run(GAMES[name](), seeds=1, seed=2), slice(2, 3))
    assert len(set(together.curve()[:, -1])) == 3


@pytest.mark.parametrize("method", ["alt_gda", "consensus", "svre"])
def test_every_kind_of_call_is_batched(method, caplog):
    def make():
        losses = distance, lambda *given: -penalised(*given)
        return gan(losses, sample=None, data=(torch.randn(8, 2), torch.randn(8, 2)), batch_size=3)

    torch.manual_seed(1)
    together = run(game := make(), method, steps=3)
    assert not caplog.text
    assert_same(together, run(game, method, steps=3, seeds=1, seed=1), slice(1, 2))


def test_a_batch_is_drawn_once_for_all_settings():
    draws = []
    game = gan(penalised, sample=lambda: draws.append(1) or sample())
    draws.clear()
    results = start_run(game, [Setting(DSEG(), GENTLE)] * 4, Plan(40, 3)).complete(Monitor())
    assert 40 * 2 * 3 <= len(draws) < 2 * 40 * 2 * 3  # the guard draws some again
    assert results[0].notes["backend"] == "traced"


WEIGHT = 1.0


def late(count):
    return 1.0 if count < 12 else 3.0


def by_closure():
    count = 0

    def weight():
        nonlocal count
        count += 1
        return late(count)

    return weight, {}


def by_tensor():
    count = torch.zeros(())
    return lambda: 1 + 2 * (count.add_(1) >= 12), {}


def by_iterator():
    counter = itertools.count()
    return lambda: late(next(counter)), {}


def by_new_attribute():
    holder = SimpleNamespace()

    def weight():
        holder.count = getattr(holder, "count", 0) + 1
        return late(holder.count)

    return weight, {}


def changed_by_a_metric(read, write):
    def make():
        records = []

        def metric(first, second):
            records.append(1)
            if len(records) == 5:
                write(3.0)
            return 1.0

        write(1.0)
        return read, {"metrics": {"one": metric}}

    return make


class Settings:
    __slots__ = ("weight",)
    shared = 1.0


SLOTS, TABLE, ARRAY = Settings(), {"weights": [1.0]}, np.ones(1)
EFFECTS = {
    "closure": by_closure,
    "tensor": by_tensor,
    "iterator": by_iterator,
    "new attribute": by_new_attribute,
    "global": changed_by_a_metric(lambda: WEIGHT, lambda w: globals().update(WEIGHT=w)),
    "slot": changed_by_a_metric(lambda: SLOTS.weight, lambda w: setattr(SLOTS, "weight", w)),
    "class": changed_by_a_metric(lambda: SLOTS.shared, lambda w: setattr(Settings, "shared", w)),
    "nested": changed_by_a_metric(lambda: TABLE["weights"][0], lambda w: TABLE.update(weights=[w])),
    "array": changed_by_a_metric(lambda: float(ARRAY[0]), ARRAY.fill),
    "python's generator": lambda: (random.random, {}),
    "numpy's generator": lambda: (lambda: np.random.rand(), {}),
    "clock": lambda: (lambda: 1 + 0 * time.time(), {}),
    "item": lambda: (lambda: torch.rand(()).item(), {}),
    "mask": lambda: (lambda: torch.ones(3)[torch.rand(3) < 0.5].sum(), {}),
}


def weighted(effect):
    weight, keys = effect()
    players = torch.ones(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    keys = {"metrics": {"x": lambda x, y: x}} | keys
    return Game(*players, loss=lambda x, y, _: weight() * x * y + torch.randn(()) * x, **keys)


@pytest.mark.parametrize("name", [name for name in EFFECTS if name != "iterator"])
def test_what_a_trace_would_freeze_runs_one_by_one_and_says_so(name, caplog):
    ours = on_routes(weighted(EFFECTS[name]), ("batched", "traced"), 8, 3)
    assert caplog.text.count("one by one, because of") == 1
    assert_same(ours, on_routes(weighted(EFFECTS[name]), (), 8, 3))


@pytest.mark.parametrize("name", ["closure", "tensor", "iterator", "global", "item"])
def test_a_request_to_compile_it_changes_no_number(name, caplog):
    names = "compiled step", "compiled field"
    asked = on_routes(weighted(EFFECTS[name]), names, 20, 1, REHEARSALS, compile=True)
    assert "uncompiled, because of" in caplog.text
    assert_same(asked, run(weighted(EFFECTS[name]), steps=20, seeds=1))


def test_numbers_that_escape_the_trace_are_caught_at_once(caplog):
    class Escaping(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x * x

        @staticmethod
        def backward(context, slope):
            return torch.from_numpy(2 * context.saved_tensors[0].detach().numpy()) * slope

    def make(square):
        one = torch.ones(1, dtype=torch.float64)
        return Game(one, -one, loss=lambda x, y, _: square(x) + x * y + torch.randn(()) * x)

    ours = run(make(Escaping.apply))
    assert "one by one, because of" in caplog.text
    assert_same(ours, run(make(torch.square)))


def test_a_loss_may_clip_the_weights():
    def clipping(generator, critic, batch):
        for weight in critic.parameters():
            weight.data.clamp_(-0.01, 0.01)
        return 0 * distance(generator, critic, batch)

    assert np.abs(run(gan(clipping), "gda").points["last"][:, 6:]).max() == 0.01


@pytest.mark.parametrize("name", ["everything", "default metric"])
@pytest.mark.integration
def test_rows_that_are_too_large_together_are_split(name, monkeypatch):
    whole = run(GAMES[name](), seeds=5)
    monkeypatch.setattr(costs.Cost, "rows_at_once", lambda *_: 2)
    assert_same(split := run(GAMES[name](), seeds=5), whole)
    assert split.notes["backend"] == "traced"


def test_a_model_that_fills_the_memory_takes_its_seeds_in_turn(monkeypatch, caplog):
    expected = run(gan())
    monkeypatch.setattr(costs.Cost, "rows_at_once", lambda *_: 1)
    assert_same(alone := run(gan()), expected)
    assert (alone.notes["backend"], caplog.text) == ("reference", "")


def test_metrics_are_batched_unless_that_would_show():
    kept = []
    metrics = {
        "drawn": lambda g, c: c(g(torch.randn(9, 2, dtype=torch.float64))).mean(),
        "number": lambda g, c: g.bias.sum().item(),
        "keeping": lambda g, c: kept.append(g.bias.detach()) or g.bias[0],
    }
    many = run(gan(between=attention, metrics=metrics), seeds=4, steps=2)
    assert [bias[0].item() for bias in kept] == many.curve("keeping").T.flatten().tolist()
    one = run(gan(between=attention, metrics=metrics), seeds=1, seed=3, steps=2)
    for name in metrics:
        np.testing.assert_allclose(many.curve(name)[3], one.curve(name)[0], rtol=1e-9)


@pytest.mark.parametrize(("steps", "route"), [(100, "reference"), (100_000, "compiled step")])
def test_only_a_run_that_repays_it_is_compiled(steps, route):
    backends = [backend for backend in REHEARSALS if backend.name != "c"]
    process = start_run(gan(), [Setting(DSEG(), GENTLE)], Plan(steps, 1), backends=backends).process
    with torch.no_grad():
        process.advance(3)
    assert process.notes()["backend"] == route


@pytest.mark.parametrize("broken", ["missing", "failing"])
@pytest.mark.integration
def test_without_a_working_compiler_a_run_says_so_and_goes_on(broken, monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    if broken == "missing":
        monkeypatch.setenv("CXX", "no-such-compiler")
    else:
        monkeypatch.setattr(compiler, "_load", lambda *_: None)
        monkeypatch.setattr(torch, "compile", None)
    assert_same(run(gan(penalised), compile=True), run(gan(penalised)))
    assert caplog.text.count("uncompiled, because") == 1
    assert "one by one" not in caplog.text


def test_the_quick_tanh_is_within_four_roundings():
    x = torch.cat([torch.linspace(-12, 12, 200_001), torch.logspace(-30, 30, 1000)])
    exact = x.double().tanh()
    assert ((rewrites.tanh(x) - exact).abs() <= 4 * 2**-23 * exact.abs()).all()
    assert rewrites.tanh(torch.tensor([-torch.inf, 9.0])).tolist() == [-1, 1]
    assert rewrites.tanh(torch.tensor(torch.nan)).isnan()


@pytest.fixture
def without_c(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")


@pytest.mark.integration
@pytest.mark.parametrize(
    ("method", "seeds", "route"), [("dseg", 1, "compiled step"), ("alt_gda", 9, "compiled field")]
)
def test_compiled_code_gives_the_same_numbers(method, seeds, route, without_c):
    compiled = run(with_everything(), method, seeds=seeds, steps=20, compile=True)
    assert compiled.notes["backend"] == route
    assert_same(compiled, run(with_everything(), method, seeds=seeds, steps=20))


@pytest.mark.integration
def test_compiled_rows_do_not_share_a_gradient_that_is_put_by_index(without_c):
    assert_same(compiled := run(gan(indexed), compile=True), run(gan(indexed)))
    assert compiled.notes["backend"] == "compiled step"


@pytest.mark.integration
def test_one_compile_serves_pruned_resumed_and_smaller_batches(without_c, monkeypatch):
    settings = [
        Setting(DSEG(), schedule) for schedule in (Power(0.3, 0.2), Power(0.2, 0.2), GENTLE)
    ]
    batch, snapshots = (gan(), settings, Plan(8, 2, dtype="float32", compile=True)), []

    class PruneAndSave(Monitor):
        prune_steps, verdicts = (5,), iter([True, True, False])

        def hopeless(self, partial):
            return next(self.verdicts)

        def proceed(self, run):
            snapshots.append(run.snapshot())
            return True

    kept = start_run(*batch).complete(PruneAndSave())[2]
    monkeypatch.setattr(torch, "compile", None)
    resumed = start_run(*batch)
    resumed.restore(snapshots[3])
    np.testing.assert_array_equal(resumed.complete(Monitor())[2].curve(), kept.curve())
    smaller = on_routes(gan(), ["compiled field", "batched"], 8, 5, dtype="float32", compile=True)
    assert kept.notes["backend"] == smaller.notes["backend"] == "compiled field"
    for result in (kept, smaller):
        expected = run(gan(), seeds=len(result.seeds), steps=8, dtype="float32")
        np.testing.assert_allclose(result.points["last"], expected.points["last"], atol=1e-5)


@pytest.mark.integration
def test_a_later_process_reuses_the_code_unless_it_is_damaged(tmp_path):
    script = (
        "from saddlelab import solve; from saddlelab.problems import RingGAN;"
        "result = solve(RingGAN(hidden=16), 'gda', steps=9, seeds=1, compile=True);"
        "print(result.points['last'].sum())"
    )

    def command():
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0 and "uncompiled" not in done.stderr, done.stderr
        (file,) = Path(tmp_path, "saddlelab").iterdir()
        return done, file, file.stat().st_mtime_ns

    first, file, written = command()
    assert "Compiling the game for one trajectory" in first.stderr
    second, _, still = command()
    assert (second.stdout, still) == (first.stdout, written)
    file.write_bytes(b"damaged")
    assert command()[0].stdout == first.stdout
    assert file.stat().st_size > 1000
