"""Seeds that do not fit in memory together take turns, to the same result."""

import gc
import io
import weakref

import numpy as np
import pytest
import torch
from problems.small import GENTLE, PROBLEMS
from torch import nn

from saddlelab import Game, InputError, solve
from saddlelab.core import sizes
from saddlelab.engine import memory
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab import start as lab_start
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG, GDA
from saddlelab.schedules import Power


def normalised():
    def loss(model, y, batch):
        return (model(batch) * y).mean() + model(batch).square().mean() - y.square().sum()

    def model():
        return nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Dropout(0.2))

    return Game(
        model,
        torch.ones(2),
        loss=loss,
        sample=lambda: torch.randn(5, 3),
        metrics={"y": lambda model, y: (model(torch.ones(1, 3).to(y)) * y).sum()},
    )


def runaway():
    """x grows where it starts above 0, which depends on the seed."""
    return Game(players=[lambda: torch.randn(1)], loss=lambda x, _: -x.relu().square().sum())


def assert_equal(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key, value in ours.items():
        if isinstance(value, dict):
            assert_equal(value, theirs[key])
        elif isinstance(value, np.ndarray) and key != "step_seconds":
            np.testing.assert_allclose(value, theirs[key], 1e-9, 1e-12, strict=True, err_msg=key)
        elif key not in ("engine_seconds", "step_seconds", "backend"):
            assert value == theirs[key], key


@pytest.fixture
def start(monkeypatch):
    def with_capacity_for(seeds, *arguments):
        monkeypatch.setattr(lab_start, "capacity_for", lambda *_: memory.Capacity(1, seeds))
        return start_run(*arguments)

    return with_capacity_for


@pytest.mark.parametrize("at_once", [1, 3])
@pytest.mark.parametrize("make", [lambda: PROBLEMS["bilinear"], normalised])
def test_turns_give_the_result_of_one_batch(start, make, at_once):
    job = make(), [Setting(DSEG(), GENTLE)], Plan(8, seeds=5, seed=7, path=True)
    (whole,), (split,) = (start(n, *job).complete(Monitor()) for n in (5, at_once))
    assert split.seeds == [7, 8, 9, 10, 11]
    assert_equal(vars(split), vars(whole))


def test_seeds_that_diverge_in_their_turn_do_not_cut_the_others_short(start):
    job = runaway(), [Setting(GDA(), Power(1, 1, 0, 0))], Plan(30, seeds=6)
    (whole,), (split,) = (start(n, *job).complete(Monitor()) for n in (6, 1))
    assert 0 < len(whole.diverged_seeds) < 6
    assert_equal(vars(split), vars(whole))


@pytest.mark.parametrize(("before", "after"), [(2, 5), (2, 1), (5, 2)])
def test_a_checkpoint_goes_on_with_any_amount_of_memory(start, before, after):
    file = io.BytesIO()

    class StopInTheSecondTurn(Monitor):
        turns = 0

        def proceed(self, run):
            self.turns += run.process.step == 0
            if stop := run.process.step > 0 and self.turns == min(2, -(-5 // before)):
                torch.save(run.snapshot(), file)
            return not stop

    job = normalised(), [Setting(DSEG(), GENTLE)], Plan(6, seeds=5)
    (partial,) = start(before, *job).complete(StopInTheSecondTurn())
    assert partial.status == "interrupted"
    assert len(partial.seeds) == len(partial.curve()) == before
    resumed = start(after, *job)
    resumed.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    (whole,) = start(5, *job).complete(Monitor())
    assert_equal(vars(resumed.complete(Monitor())[0]), vars(whole))


def test_a_turn_frees_the_one_before_and_prunes_nothing(start):
    processes = weakref.WeakSet()

    class Watch(Monitor):
        prune_steps = (1,)

        def proceed(self, run):
            processes.add(run.process)
            assert len(processes) == 1
            return True

        def hopeless(self, partial):
            return True

    gc.disable()
    try:
        (result,) = start(1, normalised(), [Setting(DSEG(), GENTLE)], Plan(3, 3)).complete(Watch())
    finally:
        gc.enable()
    assert result.status == "finished"


def test_solve_splits_its_seeds_by_the_free_memory(monkeypatch, caplog):
    def loss(x, y, _):
        return (x * y).sum()

    game = Game(torch.ones(50_000), torch.ones(50_000), loss=loss, sigma=0.1)
    whole = solve(game, "dseg", GENTLE, steps=2, seeds=8)
    assert "at a time" not in caplog.text
    monkeypatch.setattr(memory, "available_bytes", lambda device: 10**8)
    split = solve(game, "dseg", GENTLE, steps=2, seeds=8)
    assert "2 run at a time" in caplog.text
    assert_equal(vars(split), vars(whole))
    with pytest.raises(InputError, match="Use fewer seeds"):
        solve(game, "dseg", GENTLE, steps=2, seeds=80)


@pytest.mark.parametrize(
    ("listing", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_group_above_the_process_is_seen(tmp_path, listing, limit):
    files = {"proc/self/cgroup": listing, "sys/fs/cgroup/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{limit}": "1000\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(sizes._cgroup_limits(tmp_path)) == [1000]
