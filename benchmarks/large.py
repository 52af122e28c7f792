"""Large problems: a sparse game against SciPy, and a dual weight for each row of a table."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from record import parser_of, publish, table
from scipy.optimize import minimize
from scipy.sparse import csr_array

import saddlelab
from saddlelab.problems import Bilinear, CappedSimplex, Constrained, Simplex
from saddlelab.schedules import Constant

GAMMA, ETA = 0.05, 0.02


def scipy_step(matrix, sigma, steps):
    side, random = matrix.shape[0], np.random.default_rng(0)
    # Whichever layout of the transpose is quicker.
    times = []
    for transposed in (matrix.T, matrix.T.tocsr()):

        def oracle(x, transposed=transposed):
            field = np.concatenate([matrix @ x[side:], -(transposed @ x[:side])])
            return field + sigma * random.standard_normal(2 * side) if sigma else field

        x, began = np.ones(2 * side), time.perf_counter()
        for _ in range(steps):
            x = x - ETA * oracle(x - GAMMA * oracle(x))
        times.append((time.perf_counter() - began) / steps)
    return min(times)


def sparse_case(side, each, sigma, seeds, steps):
    random = np.random.default_rng(0)
    columns = random.integers(side, size=side * each, dtype=np.int32)
    starts = np.arange(0, side * each + 1, each, dtype=np.int32)
    matrix = csr_array((random.standard_normal(side * each), columns, starts), (side, side))
    began = time.perf_counter()
    game = Bilinear(matrix, sigma=sigma)
    set_up, turns = time.perf_counter() - began, []
    for _ in range(3):
        began = time.perf_counter()
        schedule = Constant(GAMMA, ETA)
        saddlelab.solve(game, "dseg", schedule, steps=steps, seeds=seeds, record_every=steps)
        ours = (time.perf_counter() - began) / steps
        turns.append([ours, seeds * scipy_step(matrix, sigma, 1 + steps // 8)])
    ours, theirs = 1e3 * np.median(turns, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [f"{matrix.nnz:,}", sigma, seeds, set_up, ours, theirs, f"{theirs / ours:.2f}×", peak]


def sparse(options):
    """A sparse bilinear game.

    DSEG runs on a random 500,000 × 500,000 matrix, so there are 10⁶ unknowns. Our time for a step
    is that of a whole call of `solve`, measured only at its ends, over its steps. It uses both
    cores, and SciPy's products use one. SciPy's loop is counted once for each seed. A time is the
    median of three alternating turns. The memory is the whole process's peak, and each row has a
    process of its own.
    """
    side, rows = max(100, round(500_000 * options.size)), []
    cases = [(5, 0, 1, 100), (5, 0.1, 1, 100), (5, 0, 8, 100), (5, 0.1, 8, 100), (50, 0, 1, 30)]
    for case in cases if options.size >= 1 else cases[-2:]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows.append(process.submit(sparse_case, side, *case).result())
    headers = ["Entries", "`sigma`", "Seeds", "Set-up, s", "Step, ms", "SciPy, ms", "Ratio", "GB"]
    return table(rows, headers)


def signed_rows(file, count):
    """Standardised numbers, one-hot categories and a constant, times the class's sign."""
    import pandas as pd

    frame = pd.read_csv(file, skipinitialspace=True)[:count]
    signs = 2.0 * pd.factorize(frame.pop(frame.columns[-1]))[0] - 1
    numbers = frame.select_dtypes("number")
    frame[numbers.columns] = (numbers - numbers.mean()) / numbers.std()
    return torch.tensor(signs[:, None] * pd.get_dummies(frame).assign(one=1).to_numpy(float))


def robust_case(rows, region, curvature, steps):
    count, size = rows.shape

    def loss(w, weights, _=None):
        losses = torch.nn.functional.softplus(-rows @ w)
        spread = curvature * count / 2 * (weights - 1 / count).square().sum()
        return weights @ losses - spread + 1e-3 / 2 * w @ w

    def objective(w, _=None):
        losses = torch.nn.functional.softplus(-rows @ w).detach()
        if curvature:
            return loss(w, region.project(1 / count + losses / (curvature * count)))
        worst = losses.topk(round(1 / region.cap))[1]
        return loss(w, torch.zeros_like(losses).index_fill(0, worst, 1 / len(worst)))

    def with_gradient(values):
        (value := objective(w := torch.tensor(values, requires_grad=True))).backward()
        return value.item(), w.grad.numpy()

    first = 0.01 * np.random.default_rng(0).standard_normal(size)
    least = minimize(with_gradient, first, jac=True, method="L-BFGS-B").fun
    began, players = time.perf_counter(), (rows.new_zeros(size), rows.new_ones(count) / count)
    game = saddlelab.Game(*players, loss=loss, metrics={"objective": objective})
    saddlelab.solve(game := Constrained(game, None, region), "auto", steps=1, seeds=1)
    start = time.perf_counter() - began
    result = saddlelab.solve(game, "auto", steps=steps, seeds=1, record_every=25, compile=False)
    excess = result.mean() / least - 1
    within = f"{result.calls[np.argmax(excess < 0.01)]:,}" if excess[-1] < 0.01 else "never"
    return [start, f"{excess[0]:.0%}", within, f"{excess[-1]:.2%}", result.engine_seconds]


def robust(options):
    """A weight for each row.

    Logistic regression on the first 30,000 rows of UCI Adult, with a weight decay of 0.001, faces a
    player who weighs the rows. It is a `Game` on the whole table, from equal weights, and `auto`
    takes 1,500 steps with no settings. Under a χ² penalty of λ, that player pays λ·n/2·|p − 1/n|².
    The excess is that of the worst-case loss over its least value, which SciPy's L-BFGS-B finds.
    """
    rows, steps = signed_rows(options.file, 30_000), max(5, round(1500 * options.size))
    cases = {
        f"CVaR of the worst {a:.0%}": (CappedSimplex(1 / (a * len(rows))), 0) for a in (0.7, 0.5)
    }
    cases |= {f"χ², λ = {weight}": (Simplex(), weight) for weight in (1, 0.1)}
    lines = [[name, *robust_case(rows, *case, steps)] for name, case in cases.items()]
    headers = ["To the first step, s", "First excess", "Calls to 1%", "Last excess", "Run, s"]
    return table(lines, ["Weights", *headers])


PARTS = {"sparse": sparse, "robust": robust}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS)
    parser.add_argument(
        "file", nargs="?", help="for robust: a CSV file whose last column is a class"
    )
    options = parser.parse_args()
    publish(PARTS[options.part], options)
