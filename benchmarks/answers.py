"""Runs with `tol`: exact tables against LP solvers, and intervals against known solutions."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from known_games import HOPELESS, NOISY, TABLES, hopeless_game, noisy_game, payoff_table
from record import parser_of, publish, table
from scipy.sparse import csc_array
from threadpoolctl import threadpool_limits

import saddlelab
from saddlelab.problems import Bilinear, GroupDRO, MatrixGame

FIRST_SEED = 10_000  # the methods were developed on seeds below 1,000
LIMIT = 120  # seconds, for a rival


def on_one_core(function, *arguments):
    torch.set_num_threads(1)
    with threadpool_limits(1):
        return function(*arguments)


def each(function, *columns, workers=2):
    """In other processes: HiGHS and OR-Tools cannot share one."""
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        return list(pool.map(partial(on_one_core, function), *columns))


def programme(payoff):
    """Minimise v, with xᵀA − v ≤ 0 and x on the simplex."""
    rows, columns = payoff.shape
    matrix = csc_array(np.block([[payoff.T, -np.ones((columns, 1))], [np.ones(rows), 0]]))
    ends = np.r_[np.full(columns, -np.inf), 1], np.r_[np.zeros(columns), 1]
    return matrix, np.eye(rows + 1)[-1], np.r_[np.zeros(rows), -np.inf], *ends


def gap_of(payoff, x, y):
    x, y = (np.abs(own) / np.abs(own).sum() for own in (x, y))
    return (x @ payoff).max() - (payoff @ y).min()


def highs(method, payoff):
    import highspy

    matrix, cost, low, *ends = programme(payoff)
    lp, solver = highspy.HighsLp(), highspy.Highs()
    (lp.num_row_, lp.num_col_), (lp.row_lower_, lp.row_upper_) = matrix.shape, ends
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, low, np.full(len(low), np.inf)
    held = lp.a_matrix_
    held.start_, held.index_, held.value_ = matrix.indptr, matrix.indices, matrix.data
    options = {"output_flag": False, "threads": 1, "time_limit": float(LIMIT), "solver": method}
    for key, value in (options | {"kkt_tolerance": 1e-9}).items():
        solver.setOptionValue(key, value)
    solver.passModel(lp)
    began = time.perf_counter()
    solver.run()
    seconds, found = time.perf_counter() - began, solver.getSolution()
    return seconds, np.array(found.col_value[:-1]), np.array(found.row_dual[:-1])


def pdlp(payoff):
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    matrix, cost, low, *ends = programme(payoff)
    lp, options = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    lp.constraint_matrix, lp.objective_vector = matrix, cost
    lp.variable_lower_bounds, lp.variable_upper_bounds = low, np.full(len(low), np.inf)
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = ends
    options.num_threads, options.termination_criteria.time_sec_limit = 1, LIMIT
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute, criteria.eps_optimal_relative = 1e-9, 0
    began = time.perf_counter()
    found = pdlp.primal_dual_hybrid_gradient(lp, options)
    return time.perf_counter() - began, found.primal_solution[:-1], found.dual_solution[:-1]


def ours(payoff):
    began = time.perf_counter()
    result = saddlelab.solve(MatrixGame(payoff, sigma=0), "auto", tol=1e-9)
    return time.perf_counter() - began, *result.solution()


def large(options):
    """A large payoff table.

    A Gaussian 2,000 × 2,000 table is solved to a gap of 1e-9, on one core. saddlelab's time is that
    of the whole `solve`, and a rival's leaves out building its model. Each rival gets 120 seconds.
    Every gap is worked out from the strategies. OR-Tools must be installed apart, as `ortools`.
    """
    side = max(5, round(2000 * options.size))
    payoff = np.random.default_rng(FIRST_SEED).standard_normal((side, side))
    solvers = {"saddlelab, `auto`": ours, "OR-Tools, PDLP": pdlp}
    solvers |= {f"HiGHS, `{own}`": partial(highs, own) for own in ("ipm", "simplex", "pdlp")}
    found = {name: each(solver, [payoff])[0] for name, solver in solvers.items()}
    first = next(iter(found.values()))[0]
    rows = [[k, s, s / first, gap_of(payoff, x, y)] for k, (s, x, y) in found.items()]
    return table(rows, ["Solver", "Seconds", "Over saddlelab's", "Gap"])


def table_case(kind, seed):
    payoff = payoff_table(kind, seed)
    result = saddlelab.solve(MatrixGame(payoff, sigma=0), "auto", tol=1e-9, seeds=1)
    level = float(payoff.flat[0]) * (kind == "far from zero")  # HiGHS fails so far out
    value = (highs("simplex", payoff - level)[1] @ (payoff - level)).max() + level
    (low, high), margin = result.bounds(), 1e-9 + np.spacing(abs(level))
    return result.converged, low - margin <= value <= high + margin, result.oracle_calls


def by_kind(case, kinds, count):
    seeds = range(FIRST_SEED, FIRST_SEED + max(len(kinds), count))
    found = each(case, chosen := [kinds[seed % len(kinds)] for seed in seeds], seeds)
    pairs = list(zip(chosen, found, strict=True))
    return {kind: np.array([own for k, own in pairs if k == kind], float) for kind in kinds}


def mixed(options):
    """Payoff tables of many kinds.

    Each of 210 tables has 2 to 400 actions a side, and `auto` solves it to a gap of 1e-9. The rows
    of an uneven table differ in scale by up to 10,000. HiGHS's simplex gives the value, to 1e-9.
    """
    found = by_kind(table_case, TABLES, round(210 * options.size)).items()
    rows = [[k, len(v), *map(int, [*v.sum(0)[:2], v[:, 2].max()])] for k, v in found]
    return table(rows, ["Kind", "Tables", "Converged", "Bounds hold the value", "Most calls"])


def noisy_case(size, kind, seed):
    game, solution, tol, ideal = noisy_game(*kind, seed, most=max(1, 200 * size))
    result = saddlelab.solve(game, "auto", tol=tol, calls=round(10 * ideal), seeds=1, seed=seed)
    low, high = result.interval() if result.converged else (np.nan, np.nan)
    covered = np.mean((low <= solution) & (solution <= high))
    return result.converged, covered, result.oracle_calls / ideal, len(solution)


def noisy(options):
    """Intervals on noisy games.

    `auto` runs once on each of 200 games that were not used in its development. They have 2 to 400
    coordinates, and a coupling of condition 1 to 1,000, both even in logarithms. Additive games are
    bilinear, with own terms that are quadratic, or else quartic or a softplus. Minibatch games are
    instrumental variables on batches of 32, with a linear or a logistic response.

    The ideal is the number of calls after which the best estimate's widest interval is as narrow as
    `tol`. It is 10,000 to 100,000 here, and the cap is ten times that. Coverage is the mean over
    the converged games of the share of coordinates covered, with its standard error.
    """
    found = by_kind(partial(noisy_case, options.size), NOISY, round(200 * options.size))
    found = {", ".join(kind): own for kind, own in found.items()}
    rows = []
    for kind, own in (found | {"all": np.concatenate([*found.values()])}).items():
        covered, calls = own[own[:, 0] > 0, 1], own[:, 2]
        coverage = f"{covered.mean():.1%} ± {covered.std() / len(covered) ** 0.5:.1%}"
        rows.append(
            [kind, len(own), len(own) - len(covered), coverage, *np.quantile(calls, [0.5, 0.9])]
        )
    headers = ["Unconverged", "Coverage", "Calls over the ideal: median", "90th percentile"]
    return table(rows, ["Kind", "Games", *headers])


def hopeless_case(kind, seed):
    game, tol = hopeless_game(kind, seed)
    runs = (saddlelab.solve(game, own, tol=tol, calls=30_000, seeds=1) for own in ("auto", "dseg"))
    return [result.converged for result in runs]


def hopeless(options):
    """Games with no answer.

    Each of 60 noisy games gets 30,000 calls, and a tolerance that a regular game like it would
    reach. Most have a singular or nearly singular coupling, which some see through noise. In the
    others an infimum is not attained, only a product is determined, or a minimum is quartic.
    """
    found = by_kind(hopeless_case, HOPELESS, round(60 * options.size)).items()
    rows = [[kind, len(own), *map(int, own.sum(0))] for kind, own in found]
    return table(rows, ["Kind", "Games", "Claimed by `auto`", "Claimed by `dseg`"])


def checks(options):
    """What the checks cost.

    DSEG runs 4 seeds with no `tol`, and with one that it cannot reach, so that it takes the same
    steps. Each time is the least of five. Under noise, the checks make one call for every twenty.
    """
    payoff, minibatches = (
        np.random.default_rng(0).standard_normal((200, 200)),
        noisy_game(*NOISY[2], 6),
    )
    flat = np.diag(np.geomspace(1, 1e-4, 50))
    cases = {
        "A 200 × 200 table": (MatrixGame(payoff, sigma=0), 5000),
        "`bilinear`, no noise": (Bilinear(flat, sigma=0, start=np.ones(100)), 100_000),
        "`group_dro`": (GroupDRO(), 20_000),
        "A `Game` on minibatches": (minibatches.game, 10_000),
        "`bilinear`, with noise": (Bilinear(), 100_000),
    }

    def seconds(problem, steps, tol):
        began = time.perf_counter()
        saddlelab.solve(problem, steps=max(10, round(steps * options.size)), seeds=4, tol=tol)
        return time.perf_counter() - began

    rows = []
    for name, case in cases.items():
        plain, checked = np.min(
            [[seconds(*case, tol) for tol in (None, 1e-30)] for _ in range(5)], 0
        )
        rows.append([name, plain, checked / plain])
    return table(rows, ["Problem", "Seconds with no `tol`", "With it, over that"])


PARTS = {"large": large, "mixed": mixed, "noisy": noisy, "hopeless": hopeless, "checks": checks}

if __name__ == "__main__":
    options = parser_of(__doc__, PARTS).parse_args()
    publish(PARTS[options.part], options)
