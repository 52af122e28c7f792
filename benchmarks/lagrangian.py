"""`Lagrangian` against tuned peers, under changes of units, and in its cost."""

import math
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from bounded_tasks import TASKS, UNSEEN, network, train
from dual_peers import PEERS, SHARED, TOLERANCE, tuned
from record import parser_of, publish, table

from saddlelab.torch_optim import Constraint, Lagrangian

MARGIN, FRESH_SEEDS = 0.02, (1, 2, 3, 4, 5)


def ours(parameters, optimizer, rows, factors=None):
    """`factors` scale the loss, or the first entry of a constraint, by name."""
    lagrangian, factors = Lagrangian(parameters), factors or {}

    def scaled(name, value, bound):
        if value is None or name not in factors:
            return value
        factor = value.new_ones(value.numel())
        factor[: len(factor) if bound.each_row else 1] = factors[name]
        return value * factor.view_as(value)

    def step(terms, index):
        loss, bounds = terms
        kinds = {False: {}, True: {}}
        for name, bound in bounds.items():
            kinds[bound.equal][name] = Constraint(
                scaled(name, bound.value - bound.limit, bound),
                surrogate=scaled(name, bound.surrogate, bound),
                index=index if bound.each_row else None,
            )
        optimizer.zero_grad()
        lagrangian(factors.get("objective", 1) * loss, kinds[False], kinds[True]).backward()
        optimizer.step()

    return step


def on_two_cores(function, names):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return dict(zip(names, pool.map(function, names), strict=True))


def best_within(trials, violation):
    feasible = [trial for trial in trials if trial[-1].violation <= violation]
    return min(feasible, key=lambda trial: trial[-1].loss, default=None)


def contest(name, size):
    """Our score, each peer's trials, and the scores of ours and of their winner on fresh seeds."""
    warnings.filterwarnings("ignore", "Sparse invariant")
    task = TASKS[name]
    trials = [(peer, *trial) for peer in PEERS for trial in tuned(name, peer, size)]
    peer, setting, _ = best_within(trials, TOLERANCE) or min(trials, key=lambda t: t[-1].violation)
    methods = ours, partial(PEERS[peer], **setting)
    fresh = [[train(task, method, seed, size) for seed in FRESH_SEEDS] for method in methods]
    return train(task, ours, size=size), trials, fresh


def excess(score, trial):
    return score.loss / trial[-1].loss - 1 if trial else math.nan


def holds(score, trial):
    return score.violation <= TOLERANCE and not excess(score, trial) > MARGIN


def share(value):
    return "–" if math.isnan(value) else f"{value:+.1%}".replace("-", "−")


def peers(options):
    """Against tuned multipliers.

    Twelve small networks train for 1,500 or 2,000 steps, under 1 to 10,000 constraints. The
    constants of `Lagrangian` were chosen on the first six tasks and on variants of them. The six
    with a star were run only afterwards. "worst errors" then diverged, and the rule for indexed
    constraints was changed for it, so that task is no longer unseen. A violation is that of the
    worst constraint on all the training rows, as a share of its bound, and a run is feasible if
    that is at most 5%.

    Cooper and humancompatible-train each get 32 trials on each task, over plain ascent, νPI and an
    augmented Lagrangian. The first 16 are one grid for all tasks, and TPE picks the rest. Our one
    run has the trials' seed. Its loss is set against the best feasible trial of either peer, and
    against the best that violates no more than ours does, or 1%. The last two columns run ours and
    that best feasible setting on five fresh seeds. A bound on the weights, or at fixed points,
    has the same violation on held-out rows.
    """
    found, rows = on_two_cores(partial(contest, size=options.size), [*TASKS]), []
    loose, equal = 0, 0
    for name, (own, trials, fresh) in found.items():
        best, alike = (best_within(trials, v) for v in (TOLERANCE, max(own.violation, 0.01)))
        loose, equal = loose + holds(own, best), equal + holds(own, alike)
        task, (mine, theirs) = TASKS[name], (statistics.median(s.loss for s in f) for f in fresh)
        rows.append(
            [
                name + r"\*" * (name in UNSEEN),
                task.optimizer + ", decay" * task.decay,
                *map(share, (own.violation, excess(own, best), excess(own, alike))),
                f"{share(own.held_out)} / {share(best[-1].held_out if best else math.nan)}",
                " / ".join(str(sum(s.violation <= TOLERANCE for s in scores)) for scores in fresh),
                share(mine / theirs - 1),
            ]
        )
    headers = [
        "task",
        "optimizer",
        "violation",
        "loss over the best feasible",
        "over the best as feasible",
    ]
    headers += [
        "held-out violation, ours / theirs",
        "feasible fresh seeds, ours / theirs",
        "median loss over theirs",
    ]
    feasible = sum(own.violation <= TOLERANCE for own, _, _ in found.values())
    lines = [
        f"Ours is feasible on {feasible} of the {len(found)} tasks. It is also within 2% of the "
        f"best feasible loss on {loose}, and of the best equally feasible loss on {equal}.",
        *(best_single_setting(peer, [trials for _, trials, _ in found.values()]) for peer in PEERS),
    ]
    return "\n\n".join([table(rows, headers), "\n".join(lines)])


def best_single_setting(peer, tasks):
    def counts(setting):
        pairs = [
            (next(t[-1] for t in trials if t[:2] == (peer, setting)), trials) for trials in tasks
        ]
        near = sum(holds(own, best_within(all_, max(own.violation, 0.01))) for own, all_ in pairs)
        return near, sum(own.violation <= TOLERANCE for own, _ in pairs)

    near, feasible = counts(best := max(SHARED, key=counts))
    return (
        f"The best single setting of {peer} ({best['form']}, rate {best['rate']}, ratio "
        f"{best['ratio']}) is feasible on {feasible}, and within 2% of the best equally feasible "
        f"loss on {near}."
    )


def rescaled(name, size):
    task = TASKS[name]
    first, *others = (train(task, ours, seed, size) for seed in (0, *FRESH_SEEDS))
    keys = [*task.terms(task.model(), *task.data())[1], *["objective"] * (task.optimizer == "Adam")]
    changes = [{key: factor} for key in keys for factor in (1e-3, 1e3)]
    scaled = [train(task, partial(ours, factors=change), size=size) for change in changes]
    losses = [max(abs(s.loss / first.loss - 1) for s in own) for own in (scaled, others)]
    violations = [max(abs(s.violation - first.violation) for s in own) for own in (scaled, others)]
    return [f"{change:.2%}" for change in (*losses, *violations)]


def units(options):
    """Changes of units.

    On each task, the first entry of each constraint is multiplied by 10⁻³ and by 10³. So is a whole
    constraint that has an index, and the loss under Adam. Each figure is the largest change from
    the unscaled run, beside the largest that five other seeds give. The change in "sparsity" comes
    from Adam's own `eps`, and vanishes if that is scaled with the loss.
    """
    found = on_two_cores(partial(rescaled, size=options.size), [*TASKS])
    headers = ["task", "loss, by units", "by seed", "violation, by units", "by seed"]
    return table([[name, *cells] for name, cells in found.items()], headers)


def stepper(count, optimizer, batch, automatic):
    torch.manual_seed(0)
    model, x = network(500, 1000, 500), torch.randn(batch, 500)
    optimizer, lagrangian = optimizer(model.parameters(), 1e-4), Lagrangian(model.parameters())
    multipliers = torch.zeros(count)

    def step():
        began, out = time.perf_counter(), model(x)
        loss, excesses = (out - x).square().mean(), out.flatten()[:count] - 0.1
        if automatic:
            total = lagrangian(loss, inequalities=excesses)
        else:
            multipliers.add_(excesses.detach(), alpha=1e-4).clamp_(min=0)
            total = loss + multipliers @ excesses
        optimizer.zero_grad()
        total.backward()
        optimizer.step()
        return time.perf_counter() - began

    return step


def cost(options):
    """The cost of a step under bounds.

    A network of 10⁶ weights takes its first 1,000 steps on one thread, in turns with a copy under
    plain dual ascent. The figures are ratios of the total times, so they include all of the
    gradients that `Lagrangian` takes for itself.
    """
    torch.set_num_threads(1)
    rows = []
    for optimizer, batch in (
        (torch.optim.Adam, 128),
        (torch.optim.SGD, 128),
        (torch.optim.SGD, 32),
    ):
        rows.append([optimizer.__name__, batch])
        for count in (2, 10_000):
            pair = [stepper(count, optimizer, batch, automatic) for automatic in (False, True)]
            times = [[step() for step in pair] for _ in range(max(2, round(1000 * options.size)))]
            plain, own = map(sum, zip(*times, strict=True))
            rows[-1].append(f"{own / plain:.2f}× of {1000 * plain / len(times):.1f} ms")
    return table(rows, ["optimizer", "batch", "2 constraints", "10,000 constraints"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, units, cost)}
    options = parser_of(__doc__, parts).parse_args()
    publish(parts[options.part], options)
