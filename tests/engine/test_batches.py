"""A trajectory depends on its own setting and seed, and on nothing else."""

import io
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems.small import GENTLE, OPTIMIZERS, PROBLEMS, assert_same, every_problem

from saddlelab import InputError, solve
from saddlelab.engine import memory, samples
from saddlelab.engine.loop import Monitor
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.lab.start import start_run
from saddlelab.optimizers import DSEG, OG, Anchored
from saddlelab.problems import Bilinear, Quartic
from saddlelab.schedules import Power

BILINEAR = PROBLEMS["bilinear"]
RECKLESS = Power(3.0, 1.0, 0.0, 0.0, 0.0)
SINGULAR = np.cos(np.add.outer(np.arange(10), np.arange(10))) / 5  # symmetric, of rank 2


def run_batch(problem, settings, plan):
    return start_run(problem, settings, plan).complete(Monitor())


@pytest.mark.parametrize(
    ("problem", "compile"),
    # The compiled problems are each compared with torch in test_compiled.py.
    [(problem, False) for problem in PROBLEMS.values()] + [(PROBLEMS["quartic"], True)],
    ids=lambda part: getattr(part, "name", None),
    indirect=["compile"],
)
def test_a_seed_is_the_same_alone_and_among_others(problem, compile):
    alone = solve(problem, "dseg", GENTLE, steps=40, seeds=1, seed=7, compile=False)
    among = solve(problem, "dseg", GENTLE, steps=40, seeds=3, seed=5, compile=compile)
    np.testing.assert_allclose(among.curve()[2], alone.curve()[0], rtol=1e-9)
    np.testing.assert_allclose(among.points["last"][2], alone.points["last"][0], rtol=1e-9)
    assert len(np.unique(among.points["last"], axis=0)) == 3


@every_problem
def test_the_size_of_noise_blocks_changes_nothing(problem, monkeypatch):
    whole = solve(problem, "og", GENTLE, steps=20, seeds=2)
    monkeypatch.setattr(samples, "_MAX_DRAWS", 4)
    assert_same(solve(problem, "og", GENTLE, steps=20, seeds=2), whole)


@pytest.mark.parametrize(
    "settings",
    [
        # Eight settings fill whole SIMD vectors, which share their noise; three do not.
        [Setting(DSEG(), replace(GENTLE, r_eta=r, offset=10 * r)) for r in np.linspace(0.5, 1, 8)],
        [Setting(Anchored(gamma, r), GENTLE) for gamma, r in [(0.5, 0.6), (1.0, 0.7), (2.0, 0.9)]],
    ],
    ids=["schedules", "optimizer settings"],
)
def test_a_setting_is_the_same_alone_and_in_a_batch(settings, compile):
    results = run_batch(BILINEAR, settings, Plan(40, 3, compile=compile))
    for setting, result in zip(settings, results, strict=True):
        assert_same(result, solve(BILINEAR, *setting, steps=40, seeds=3, compile=False))
    assert len({result.mean()[-1] for result in results}) == len(settings)


@pytest.mark.parametrize("optimizer", [DSEG(), OG(), Anchored()], ids=repr)
def test_tiles_of_two_vectors_give_the_same_numbers(optimizer, routes):
    problem = Quartic(coupling=np.eye(12, 11), kappa=0.1)
    settings = [Setting(optimizer, replace(GENTLE, r_eta=r)) for r in np.linspace(0.5, 1, 32)]
    paired, eager = (start_run(problem, settings, Plan(20, 3, compile=c)) for c in (True, False))
    for ours, theirs in zip(paired.complete(Monitor()), eager.complete(Monitor()), strict=True):
        assert_same(ours, theirs)
    assert routes[0] == "c"


def test_the_same_run_twice_gives_the_same_bits(compile):
    first, second = (solve(BILINEAR, steps=400, seeds=3, compile=compile) for _ in range(2))
    assert_same(first, second, rtol=0)


def test_different_methods_cannot_share_a_batch():
    with pytest.raises(ValueError, match="floats only"):
        start_run(BILINEAR, [Setting(DSEG(), GENTLE), Setting(OG(), GENTLE)], Plan(10))


def test_a_diverged_setting_is_marked_and_leaves_its_batch_untouched(compile):
    schedules = [GENTLE, RECKLESS, replace(GENTLE, eta1=0.05)]
    settings = [Setting(OG(), schedule) for schedule in schedules]
    first, lost, last = run_batch(BILINEAR, settings, Plan(60, 3, seed=4, compile=compile))

    assert (lost.status, lost.diverged_seeds) == ("diverged", [4, 5, 6])
    assert lost.steps[-1] < 60
    assert np.isnan(lost.points["residual"]).all()
    so_far = solve(BILINEAR, "og", RECKLESS, steps=4, seeds=3, seed=4).curve()
    assert np.isfinite(so_far).all()
    np.testing.assert_allclose(lost.curve()[:, :5], so_far, rtol=1e-9)

    for result, schedule in ((first, schedules[0]), (last, schedules[2])):
        assert result.status == "finished"
        assert_same(result, solve(BILINEAR, "og", schedule, steps=60, seeds=3, seed=4))


def test_settings_that_end_one_by_one_leave_the_others_alone_also_across_a_checkpoint(compile):
    steps = (3.0, 0.05, 1.0, 0.1, 0.7, 0.15, 0.6, 0.55)
    settings = [Setting(OG(), Power(step, step, 0.0, 0.0, 0.0)) for step in steps]
    plan = Plan(600, 2, compile=compile)
    alone = [run_batch(BILINEAR, [setting], plan)[0] for setting in settings]
    ends = sorted(own.steps[-1] for own in alone if own.status == "diverged")
    assert len(set(ends)) >= 4 and len(ends) < len(steps)

    class Saving(Monitor):
        snapshot = None

        def proceed(self, run):
            if not self.snapshot and run.process.step > ends[1]:
                self.snapshot = deepcopy(run.snapshot())
            return True

    saved = start_run(BILINEAR, settings, plan).complete(saving := Saving())
    (resumed := start_run(BILINEAR, settings, plan)).restore(saving.snapshot)
    for batch in (run_batch(BILINEAR, settings, plan), saved, resumed.complete(Monitor())):
        for ours, theirs in zip(batch, alone, strict=True):
            assert (ours.status, ours.oracle_calls) == (theirs.status, theirs.oracle_calls)
            np.testing.assert_allclose(ours.curve(), theirs.curve(), rtol=1e-6)
            np.testing.assert_allclose(ours.points["residual"], theirs.points["residual"], 1e-6)


def test_a_mean_never_hides_a_diverged_seed():
    # At this stepsize only an unlucky draw throws a seed out of the quartic's stable region.
    problem = Quartic(dim=1, start=[0, 0], sigma=1.5)
    result = solve(problem, "gda", Power(1, 0.25, 0, 0, 0), steps=100, seeds=40, seed=100)
    lost = np.isin(result.seeds, result.diverged_seeds)
    assert 0 < lost.sum() < 40
    assert (result.status, result.steps[-1]) == ("diverged", 100)
    np.testing.assert_array_equal(np.isnan(result.curve()[:, -1]), lost)
    assert np.isnan([result.mean()[-1], result.std()[-1], result.slope()]).all()


class SnapshotAt(Monitor):
    def __init__(self, step):
        self.step, self.snapshot = step, None

    def proceed(self, run):
        if self.snapshot is None and run.process.step >= self.step:
            self.snapshot = run.snapshot()
        return True


@pytest.mark.parametrize("name", ["bilinear", "gaussian_gan"])
def test_a_restored_run_reaches_the_same_numbers(name, compile, monkeypatch):
    monkeypatch.setattr(samples, "_MAX_DRAWS", 16)
    settings = [Setting(OG(), RECKLESS), Setting(OG(), GENTLE)]
    batch = PROBLEMS[name], settings, Plan(60, 3, compile=compile)
    monitor = SnapshotAt(37)
    # The first run goes on to its end, which must not alter the snapshot.
    expected = start_run(*batch).complete(monitor)
    assert expected[0].steps[-1] < 37

    file = io.BytesIO()
    torch.save(monitor.snapshot, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for _ in range(2):  # nor may a restored run alter it
        run = start_run(*batch)
        run.restore(saved)
        assert run.process.step == 37
        for ours, theirs in zip(run.complete(Monitor()), expected, strict=True):
            assert_same(ours, theirs, rtol=0)


def test_an_interrupted_run_keeps_its_curve():
    class StopAtTen(Monitor):
        def proceed(self, run):
            return run.process.step < 10

    (result,) = start_run(BILINEAR, [Setting(DSEG(), GENTLE)], Plan(50, 2)).complete(StopAtTen())
    assert result.status == "interrupted"
    assert_same(
        replace(result, status="finished"), solve(BILINEAR, "dseg", GENTLE, steps=10, seeds=2)
    )


def test_pruning_ends_only_the_hopeless_setting():
    class Prune(Monitor):
        prune_steps = (10,)

        def hopeless(self, partial):
            return partial.mean()[-1] == pytest.approx(partial.mean()[0])

    settings = [Setting(DSEG(), replace(GENTLE, eta1=1e-12)), Setting(DSEG(), GENTLE)]
    pruned, kept = start_run(BILINEAR, settings, Plan(30, 2)).complete(Prune())
    assert (pruned.status, pruned.steps[-1]) == ("interrupted", 10)
    assert_same(kept, solve(BILINEAR, "dseg", GENTLE, steps=30, seeds=2))


def test_a_run_too_large_for_any_machine_is_refused():
    with pytest.raises(InputError, match=r"run\.seeds: .* GB"):
        solve(BILINEAR, seeds=10**12)


def test_the_memory_limit_follows_what_is_free(monkeypatch):
    def fit(free):
        monkeypatch.setattr(memory, "available_bytes", lambda device: free)
        return memory.capacity_for(BILINEAR, Plan(seeds=1000)).settings

    assert 1 <= fit(10**9) < fit(10**10)
    with pytest.raises(InputError, match="Use fewer seeds"):
        fit(10**7)


@pytest.mark.parametrize("steps", [1, 7, 199, 250, 12_345, 10**9])
def test_the_recorded_steps_are_few_and_hold_the_landmarks(steps):
    recorded = Plan(steps).record_steps()
    assert recorded == sorted(set(recorded))
    assert (recorded[0], recorded[-1]) == (0, steps)
    assert {10**power for power in range(10) if 10**power <= steps} <= set(recorded)
    assert min(200, steps + 1) <= len(recorded) <= 220


@pytest.mark.parametrize(
    ("problem", "optimizer"),
    [
        pytest.param(
            Bilinear(dim=10, vector=np.ones(20), noise="uniform"),
            method,
            marks=[] if name in ("dseg", "og", "adam", "auto") else [pytest.mark.integration],
        )
        for name, method in OPTIMIZERS.items()
    ]
    + [(Bilinear(SINGULAR, np.tile(SINGULAR[0], 2)), DSEG())]
    + [(Quartic(coupling=np.eye(12, 9)), OPTIMIZERS[name]) for name in ("dseg", "shgd")],
    ids=lambda part: part.name,
)
def test_a_batch_in_a_cheaper_basis_gives_the_same_numbers(problem, optimizer):
    if optimizer.objection(problem):
        pytest.skip("it needs a finite sum or a simplex")
    run = start_run(problem, [Setting(optimizer, GENTLE)] * 3, Plan(100, 2))
    assert_same(
        run.complete(Monitor())[1], solve(problem, optimizer, GENTLE, steps=100, seeds=2), 1e-8
    )
    by_coordinate = "adam" in optimizer.name or optimizer.name in ("tiada", "auto", "pdhg")
    assert run.snapshot()["process"]["turned"] == (not by_coordinate)


def test_one_setting_on_a_large_problem_takes_the_cheaper_basis(monkeypatch):
    batch = Bilinear(dim=128), [Setting(DSEG(), GENTLE)], Plan(100, 2)
    turned = start_run(*batch)
    assert turned.snapshot()["process"]["turned"]
    monkeypatch.setattr(Bilinear, "diagonalised", lambda self: None)
    assert_same(turned.complete(Monitor())[0], run_batch(*batch)[0], 1e-8)


@pytest.mark.parametrize(("signs", "rtol"), [(1, 0), (-1, 1e-8)], ids=["the same", "another"])
def test_a_snapshot_goes_on_in_any_basis(signs, rtol, monkeypatch):
    problem = Bilinear(dim=10)
    batch = problem, [Setting(OG(), GENTLE)] * 3, Plan(100, 2)
    monitor = SnapshotAt(37)
    expected = start_run(*batch).complete(monitor)
    simple, basis = problem.diagonalised()
    other = basis._make(signs * vectors for vectors in basis)
    monkeypatch.setattr(Bilinear, "diagonalised", lambda self: (simple, other))
    run = start_run(*batch)
    run.restore(monitor.snapshot)
    assert_same(run.complete(Monitor())[0], expected[0], rtol)
