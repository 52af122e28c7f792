"""On this machine's accelerator. Without one, test_pretend.py runs these on a pretend one."""

import io
import random
import signal
from functools import partial

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS, SOME_PAIRS, pairs
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator
from torch import nn

import saddlelab
from saddlelab import Game, InputError, Metric, solve
from saddlelab.backends.routes import BACKENDS, REHEARSALS
from saddlelab.engine import samples
from saddlelab.engine.loop import Monitor, Run
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG, ExtraAdam
from saddlelab.optimizers.base import Optimizer, State
from saddlelab.problems import (
    L1,
    Ball,
    Box,
    CappedSimplex,
    Constrained,
    DigitsGAN,
    GroupNorm,
    RingGAN,
    Simplex,
)
from saddlelab.report.portrait import portrait
from saddlelab.schedules import Power
from saddlelab.torch_optim import Constraint, Lagrangian

ACCELERATOR = torch.accelerator.current_accelerator(check_available=True)
DEVICE = ACCELERATOR.type if ACCELERATOR else None
pytestmark = pytest.mark.skipif(not DEVICE, reason="needs an accelerator")

SLOW = Power(0.01, 0.005, 0.0, 0.5, 9.0)
GANS = {
    "ring": partial(RingGAN, hidden=4, batch=8),
    "digits": partial(DigitsGAN, hidden=4, batch=8),
}
ROUTES = {
    "reference": [],
    "batched": [route for route in REHEARSALS if route.name == "batched"],
    "compiled step": [route for route in REHEARSALS if route.name in ("compiled step", "traced")],
}


@pytest.fixture(autouse=True)
def like_apples(monkeypatch):
    """The pretend device has no float64, unless a test gives it some."""
    monkeypatch.setattr(samples, "_MAX_DRAWS", 64)
    if DEVICE == "pretend":
        monkeypatch.setattr(torch.pretend.panel, "has_float64", False)


@pytest.fixture
def panel():
    if DEVICE != "pretend":
        pytest.skip("needs the pretend device")
    return torch.pretend.panel


def run(problem, method="dseg", schedule=SLOW, **keys):
    keys = {"steps": 6, "seeds": 3, "dtype": "float32", "device": DEVICE, "compile": False} | keys
    return solve(problem, method, schedule, **keys)


def started(problem, route=None, schedules=(SLOW,), method=None, **keys):
    keys = {"steps": 6, "seeds": 3, "dtype": "float32", "device": DEVICE} | keys
    settings = [Setting(method or DSEG(), schedule) for schedule in schedules]
    backends = ROUTES.get(route, BACKENDS)
    return start_run(problem, settings, Plan(**keys, compile=bool(route)), backends=backends)


def assert_close(ours, theirs, rtol=1e-3, rows=slice(None)):
    assert ours.status == theirs.status == "finished"
    both = [(ours.buffers[name], values) for name, values in theirs.buffers.items()]
    for output, curves in theirs.curves.items():
        both += [(ours.points[output], theirs.points[output])]
        both += [(ours.curves[output][name], curve) for name, curve in curves.items()]
    for one, other in both:
        np.testing.assert_allclose(one[rows], other, rtol=rtol, atol=rtol / 100)


def gan(noise=lambda x: x, between=nn.Tanh, **keys):
    def loss(generator, critic, batch):
        return critic(batch[0]).mean() - critic(noise(generator(batch[1]))).mean()

    def spread(generator, critic):
        return generator(torch.randn(8, 2, device=generator.weight.device)).std()

    return Game(
        lambda: nn.Linear(2, 2),
        lambda: nn.Sequential(nn.Linear(2, 4), between(), nn.Linear(4, 1)),
        **{"loss": loss, "sample": lambda: (1 + torch.randn(8, 2), torch.randn(8, 2))} | keys,
        metrics={"spread": spread},
    )


@pairs(pair for pair in SOME_PAIRS if pair[1] != "og" or pair[0] == "finite_sum")
def test_problems_and_methods_give_the_cpus_numbers(problem, optimizer, caplog):
    ours = run(problem, optimizer, GENTLE)
    assert (ours.notes["backend"], caplog.text) == ("batched", "")
    assert_close(ours, run(problem, optimizer, GENTLE, device="cpu"))


@pytest.mark.parametrize("name", PROBLEMS)
def test_default_stepsizes_and_notes_are_the_cpus(name):
    ours, theirs = (run(PROBLEMS[name], "dseg", "auto", device=d, seeds=1) for d in (DEVICE, "cpu"))
    assert_close(ours, theirs)
    assert ours.notes.keys() == theirs.notes.keys()
    if "model" in theirs.notes:
        weights = (result.notes["model"]["weights"] for result in (ours, theirs))
        np.testing.assert_allclose(*weights, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "first",
    [
        Ball(),
        Box(-0.2, 0.2),
        Box([-0.2, 0], [0.2, 0.1]),
        L1([0.1, 2]),
        GroupNorm(1, [0, 0]),
        CappedSimplex(0.6),
    ],
    ids=repr,
)
def test_sets_and_penalties(first):
    problem = Constrained(PROBLEMS["quartic"], first, Simplex())
    assert_close(run(problem), run(problem, device="cpu"))


@pytest.mark.parametrize("seeds", [1, 3])
@pytest.mark.parametrize("form", [aslinearoperator] + [csr_array] * (DEVICE == "cuda"))
def test_sparse_and_matrix_free_games(form, seeds):
    problem = saddlelab.problems.Bilinear(form(np.triu(np.ones((3, 4)))))
    assert_close(run(problem, seeds=seeds), run(problem, seeds=seeds, device="cpu"))


def test_a_problem_that_is_run_in_another_basis():
    problem = saddlelab.problems.Bilinear(dim=128)
    assert_close(run(problem, steps=100), run(problem, steps=100, device="cpu"))


@pytest.mark.parametrize(("name", "route"), [("ring", "batched"), *(("digits", r) for r in ROUTES)])
def test_a_gan_gives_the_cpus_numbers_on_every_route(name, route, caplog):
    start = partial(started, GANS[name](), method=ExtraAdam())
    (ours,) = start(route).complete(Monitor())
    assert (ours.notes["backend"], caplog.text) == (route, "")
    assert_close(ours, start(device="cpu").complete(Monitor())[0])


def transfers(panel, name, seeds, route=None):
    """Reads and uploads in eight steps, of which the guard checks three."""
    process = started(GANS[name](), route, steps=50, seeds=seeds, record_every=50).process
    with torch.no_grad():
        process.advance(2)
        panel.reads = panel.uploads = 0
        process.advance(8)
    return panel.reads, panel.uploads


@pytest.mark.parametrize(
    ("name", "route"), [("ring", None), ("digits", None), ("digits", "compiled step")]
)
def test_a_gan_reads_nothing_between_records_and_uploads_once_for_all_seeds(name, route, panel):
    few, many = (transfers(panel, name, seeds, route) for seeds in (3, 8))
    assert few == many
    assert few[0] == 0


@pytest.mark.parametrize("name", GANS)
def test_nor_does_one_seed_read(name, panel):
    assert transfers(panel, name, 1)[0] == 0


@pytest.mark.parametrize("name", GANS)
def test_the_uploads_of_records_do_not_grow_with_the_seeds(name, panel):
    def uploads(seeds):
        panel.uploads = 0
        run(GANS[name](), seeds=seeds)
        return panel.uploads

    assert uploads(4) == uploads(8)


def noised(x):
    x = nn.functional.alpha_dropout(x + torch.randn_like(x), 0.3, training=True)
    x = x * torch.rand(8, 1, device=x.device) + torch.normal(x.detach())
    return x * x[torch.randperm(8, device=x.device)]


RANDOM = {
    "dropout": partial(gan, between=lambda: nn.Sequential(nn.BatchNorm1d(4), nn.Dropout())),
    "many laws": partial(gan, noised),
    "sample": partial(gan, sample=lambda: torch.randn(2, 8, 2, device=DEVICE).unbind()),
}
# Their laws depend on a tensor, or on another generator.
ONE_BY_ONE = {
    "bernoulli": partial(gan, lambda x: x * torch.bernoulli(x.detach().sigmoid())),
    "python": partial(gan, lambda x: x + random.random() * torch.rand_like(x)),
}


class StopAt(Monitor):
    def __init__(self, step):
        self.step, self.file = step, io.BytesIO()

    def proceed(self, run):
        if run.process.step >= self.step:
            torch.save(run.snapshot(), self.file)
        return run.process.step < self.step


def resumed(start):
    """Through a file, in a process whose generators stand elsewhere."""
    start().complete(stop := StopAt(3))
    torch.seed()
    stop.file.seek(0)
    (second := start()).restore(torch.load(stop.file, map_location="cpu", weights_only=True))
    return second.complete(Monitor())[0]


@pytest.mark.parametrize("name", RANDOM | ONE_BY_ONE)
def test_draws_on_the_device_follow_the_seed(name):
    start, module = partial(started, (RANDOM | ONE_BY_ONE)[name]()), torch.get_device_module(DEVICE)
    before = module.get_rng_state()
    (first,) = start().complete(Monitor())
    assert module.get_rng_state().equal(before)
    assert (first.notes["backend"] == "reference") == (name in ONE_BY_ONE)
    assert_close(resumed(start), first, rtol=0)
    assert_close(first, start(seed=2, seeds=1).complete(Monitor())[0], rows=slice(2, 3))


def test_the_graph_for_the_compiler_draws_the_same():
    game = RANDOM["sample"](between=nn.Dropout)
    (ours,) = started(game, "compiled step").complete(Monitor())
    assert ours.notes["backend"] == "compiled step"
    assert_close(ours, started(game, "reference").complete(Monitor())[0])


@pytest.mark.parametrize("seeds", [1, 3])
def test_each_call_and_each_seed_has_draws_of_its_own(seeds):
    game = Game(
        torch.zeros(50),
        torch.zeros(1),
        loss=lambda x, y, _: (x * torch.randn_like(x)).sum() + y.sum(),
    )
    paths = run(game, "gda", Power(1.0, 1.0, 0, 0), seeds=seeds, path=True).paths["last"]
    moves = np.diff(paths[..., :50], axis=1).reshape(-1, 50)
    assert abs(np.corrcoef(moves) - np.eye(len(moves))).max() < 0.7


class Shaken(Optimizer):
    name = "shaken"

    def step(self, state, oracle, sizes):
        return State(state.x - sizes.eta * (oracle(state.x) + torch.randn_like(state.x)))


def test_a_rules_own_draws_follow_the_seed():
    start = partial(started, PROBLEMS["planar"], method=Shaken())
    assert_close(resumed(start), start().complete(Monitor())[0], rtol=0)


def shift_game(data_on, players_on="cpu"):
    """The docs' game.py."""
    data = (2 + torch.randn(1000, 1, generator=torch.Generator().manual_seed(0))).to(data_on)

    def loss(shift, critic, batch):
        real, noise = batch
        return critic(real).mean() - critic(noise + shift).mean()

    return Game(
        min_player=torch.zeros(1, device=players_on),
        max_player=nn.Linear(1, 1, bias=False, device=players_on),
        loss=loss,
        data=data,
        batch_size=64,
        sample=lambda real: (real, torch.randn_like(real)),
        metrics={
            "error": Metric(lambda shift, _: (shift - data.mean()) ** 2, higher_is_better=False)
        },
    )


@pytest.mark.parametrize("players_on", ["cpu", DEVICE])
@pytest.mark.parametrize("data_on", ["cpu", DEVICE])
def test_data_and_players_may_each_be_on_the_device(data_on, players_on):
    result = run(shift_game(data_on, players_on), "dseg", "auto", steps=60, record_every=60)
    assert result.notes["backend"] == "batched"
    assert result.curve()[:, -1].max() < 0.5


@pytest.mark.parametrize("method", ["shgd", "svre", "seg_rr", "alt_adam"])
def test_every_kind_of_call_on_data_that_is_on_the_device(method):
    def game(device):
        data = torch.linspace(-1, 1, 20).view(10, 2).to(device)
        return Game(
            torch.ones(2),
            torch.ones(2),
            loss=lambda x, y, rows: ((rows - x) @ y).mean() - y @ y,
            data=data,
            batch_size=4,
            sigma=0.1 * (method == "shgd"),
        )

    assert_close(run(game(DEVICE), method), run(game("cpu"), method, device="cpu"))


class Mixer(nn.Module):
    def __init__(self, matrix, held):
        super().__init__()
        self.weight, self.held = nn.Parameter(matrix.sum(0)), held(matrix)

    def forward(self):
        held = self.held
        return (held if isinstance(held, torch.Tensor) else held[0]) @ self.weight


def mixed(dtype, held=lambda matrix: matrix):
    player = Mixer(torch.eye(2, dtype=dtype).flip(0), held)
    return Game(player, torch.ones(2, dtype=dtype), loss=lambda x, y, _: x() @ y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_modules_plain_tensor_moves_with_its_weights(dtype):
    ours, theirs = (run(mixed(dtype), "dseg", "auto", device=d) for d in (DEVICE, "cpu"))
    assert_close(ours, theirs)


def test_one_in_a_list_is_for_the_user_to_move():
    with pytest.raises(InputError, match="Move there"):
        run(mixed(torch.float32, lambda matrix: [matrix]))


def closing_over(matrix, device="cpu", **keys):
    x, y = torch.ones(2, 2, device=device)
    return Game(x, y, **{"loss": lambda x, y, _: x @ matrix @ y} | keys)


@pytest.mark.parametrize("schedule", ["auto", SLOW], ids=["auto", "power"])
@pytest.mark.parametrize("seeds", [1, 3])
def test_a_closed_over_matrix_runs_once_it_is_moved_as_advised(schedule, seeds):
    keys, matrix = {"schedule": schedule, "seeds": seeds}, torch.eye(2)
    with pytest.raises(InputError, match=rf"Move there .* with \.to\('{DEVICE}'\)"):
        run(closing_over(matrix), **keys)
    theirs = run(closing_over(matrix), device="cpu", **keys)
    assert_close(run(closing_over(matrix.to(DEVICE)), **keys), theirs)


@pytest.mark.parametrize("keys", [{"calls": 20}, {"method": "auto"}, {"method": "shgd"}], ids=str)
def test_whatever_tries_the_loss_before_the_run_does_so_on_the_device(keys):
    keys, matrix = keys | {"schedule": "auto"}, torch.eye(2)
    theirs = run(closing_over(matrix), device="cpu", **keys)
    assert_close(run(closing_over(matrix.to(DEVICE)), **keys), theirs)


def test_a_metric_is_told_what_to_move():
    matrix = torch.eye(2)
    game = closing_over(matrix.to(DEVICE), metrics={"size": lambda x, y: (matrix @ x).norm()})
    with pytest.raises(InputError, match="Move there"):
        run(game)


@pytest.mark.parametrize("seeds", [1, 3])
def test_a_metric_may_give_any_kind_of_number(seeds):
    metrics = {
        "float": lambda x, y: x.sum().item(),
        "numpy": lambda x, y: x.cpu().numpy().sum(),
        "on the cpu": lambda x, y: x.cpu().double().sum(),
        "tensor": lambda x, y: x.sum(),
    }
    result = run(closing_over(torch.eye(2, device=DEVICE), metrics=metrics), seeds=seeds)
    for name in metrics:
        np.testing.assert_allclose(result.curve(name), result.curve("tensor"), rtol=1e-6)


def test_a_loss_may_clip_the_weights():
    def loss(generator, critic, batch):
        for weight in critic.parameters():
            weight.data.clamp_(-0.1, 0.1)
        return critic(batch[0]).mean() - critic(generator(batch[1])).mean()

    ours, theirs = (run(gan(loss=loss), device=device, seeds=1) for device in (DEVICE, "cpu"))
    np.testing.assert_allclose(ours.points["last"], theirs.points["last"], atol=1e-5)


def test_a_run_is_where_the_players_are_and_so_is_its_portrait():
    game = Game(*torch.ones(2, 1, device=DEVICE), loss=lambda x, y, _: x @ y)
    result = solve(game, steps=5, seeds=2, path=True)
    assert torch.device(result.config["run"]["device"]).type == DEVICE
    assert portrait(game, result).collections[0].get_segments()
    game.load(result, seed=1)
    assert game.min_player.device.type == DEVICE
    assert game.min_player.item() == result.points["last"][1, 0]


def test_players_on_the_device_may_run_on_the_cpu_in_float64():
    result = run(shift_game("cpu", DEVICE), device="cpu", dtype="float64")
    assert result.points["last"].dtype == np.float64


def test_a_grid_whose_settings_end_at_different_steps():
    schedules = [SLOW, Power(1e4, 1e4, 0, 0), GENTLE]
    for problem in (PROBLEMS["bilinear"], gan(between=nn.Identity)):  # tanh would saturate
        results = started(problem, schedules=schedules).complete(Monitor())
        assert [result.status for result in results] == ["finished", "diverged", "finished"]
        assert_close(results[2], started(problem, schedules=[GENTLE]).complete(Monitor())[0])


def test_check_passes_a_game_on_the_device():
    assert (findings := saddlelab.check(closing_over(torch.eye(2, device=DEVICE), DEVICE))).ok, str(
        findings
    )


def test_float64_is_refused_by_name_where_there_is_none(panel):
    with pytest.raises(InputError, match="cannot compute in float64 on 'pretend'"):
        run("planar", dtype=None)
    panel.has_float64 = True
    assert_close(run("planar", dtype=None), run("planar", dtype=None, device="cpu"), rtol=1e-12)


def test_the_command_stops_resumes_and_saves_results_and_pictures(bare_lab, monkeypatch):
    command = (
        f"run problem=ring_gan problem.hidden=4 problem.batch=8 run.device={DEVICE} run.steps=20 "
        "run.seeds=2 run.record_every=5 run.checkpoint_seconds=0 tracking.enabled=false"
    )
    snapshot = Run.snapshot

    def signalling(run):
        if run.process.step >= 10:
            monkeypatch.setattr(Run, "snapshot", snapshot)
            signal.raise_signal(signal.SIGTERM)
        return snapshot(run)

    monkeypatch.setattr(Run, "snapshot", signalling)
    assert bare_lab.attempt(command).code == 143
    assert "going on from step" in bare_lab(command)
    ours = saddlelab.load_result(bare_lab.latest("outputs"))
    assert ours.config["run"]["device"] == DEVICE
    assert list(bare_lab.home.rglob("samples.png"))
    theirs = run(GANS["ring"](), "dseg", "auto", steps=20, seeds=2, record_every=5)
    assert_close(ours, theirs, rtol=0)


def test_a_search():
    ours, theirs = (
        saddlelab.tune("planar", trials=4, steps=10, seeds=2, dtype="float32", device=device)
        for device in (DEVICE, "cpu")
    )
    assert_close(ours.winner, theirs.winner)


def test_a_lagrangian_goes_on_from_a_state_saved_on_the_cpu():
    def steps(x, saved=None):
        lagrangian, rows = Lagrangian([x.requires_grad_()]), torch.arange(5, 20)
        if saved:
            lagrangian.load_state_dict(saved)
        for _ in range(6):
            bounds = {"few": x[:2], "many": x, "rows": Constraint(x[5:], index=rows)}
            (slope,) = torch.autograd.grad(lagrangian((x - 2).square().sum(), bounds), x)
            x.data -= 0.01 * slope
        return x.detach().cpu(), lagrangian.state_dict()

    x, saved = steps(torch.linspace(-1, 1, 20))
    torch.testing.assert_close(steps(x.clone().to(DEVICE), saved)[0], steps(x.clone(), saved)[0])
