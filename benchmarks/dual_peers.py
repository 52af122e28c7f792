"""Cooper and humancompatible-train on the bounded tasks, each tuned with 32 trials."""

import math
from functools import partial

import cooper
import optuna
import torch
from bounded_tasks import TASKS, Score, train
from humancompatible.train.dual_optim import ALM, nuPI

TOLERANCE = 0.05
# Every task's search begins with these, so that one setting can be judged over all the tasks.
SHARED = [
    {"form": form, "rate": rate, "ratio": ratio}
    for rate in (0.001, 0.01, 0.1, 1.0)
    for form, ratio in (("plain", 1), ("PI", 30), ("augmented", 3), ("augmented", 30))
]


def with_cooper(parameters, optimizer, rows, *, form, rate, ratio):
    problem, made = Observed(), []

    def constraint(bound):
        count, augmented = rows if bound.each_row else bound.value.numel(), form == "augmented"
        kind = "Indexed" if bound.each_row else "Dense"
        penalty = cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(rate * ratio))
        return cooper.Constraint(
            cooper.ConstraintType.EQUALITY if bound.equal else cooper.ConstraintType.INEQUALITY,
            cooper.formulations.AugmentedLagrangian
            if augmented
            else cooper.formulations.Lagrangian,
            getattr(cooper.multipliers, f"{kind}Multiplier")(count),
            penalty if augmented else None,
        )

    def step(terms, index):
        loss, bounds = terms
        if not made:
            for name, bound in bounds.items():
                setattr(problem, name, constraint(bound))
            kind = partial(cooper.optim.nuPI, Kp=ratio) if form == "PI" else torch.optim.SGD
            dual = kind(problem.dual_parameters(), lr=rate, maximize=True)
            made.append(cooper.optim.AlternatingDualPrimalOptimizer(problem, optimizer, dual))
        observed = {}
        for name, bound in bounds.items():
            exact = (bound.value - bound.limit).flatten()
            smooth = exact if bound.surrogate is None else (bound.surrogate - bound.limit).flatten()
            state = cooper.ConstraintState(smooth, index if bound.each_row else None, exact)
            observed[getattr(problem, name)] = state
        made[0].roll({"state": cooper.CMPState(loss, observed)})

    return step


class Observed(cooper.ConstrainedMinimizationProblem):
    def compute_cmp_state(self, state):
        return state


def with_humancompatible(parameters, optimizer, rows, *, form, rate, ratio):
    """It has neither surrogates nor indices, so it gets exact values with the surrogate's
    gradient, and zeros for the rows that are not in the batch."""
    duals = {}

    def dual(count, bound):
        shared = {"is_ineq": not bound.equal, "dual_range": (-1e9, 1e9)}
        if form == "PI":
            return nuPI(count, ki=rate, kp=rate * ratio, **shared)
        return ALM(count, lr=rate, penalty=rate * ratio * (form == "augmented"), **shared)

    def step(terms, index):
        total, bounds = terms
        for name, bound in bounds.items():
            excess = bound.value - bound.limit
            if bound.surrogate is not None:
                excess = excess + bound.surrogate - bound.surrogate.detach()
            if bound.each_row:
                excess = torch.zeros(rows).index_put((index,), excess)
            if name not in duals:
                duals[name] = dual(excess.numel(), bound)
            total = duals[name].forward_update(total, excess.flatten())
        optimizer.zero_grad()
        total.backward()
        optimizer.step()

    return step


PEERS = {"Cooper": with_cooper, "humancompatible-train": with_humancompatible}


def tuned(task, peer, size=1.0):
    """Each trial's setting and score. The search seeks the lowest loss within the tolerance."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, trials = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0)), []
    for setting in SHARED:
        study.enqueue_trial(setting)

    def objective(trial):
        setting = {
            "form": trial.suggest_categorical("form", ["plain", "PI", "augmented"]),
            "rate": trial.suggest_float("rate", 1e-5, 10, log=True),
            "ratio": trial.suggest_float("ratio", 0.1, 300, log=True),
        }
        try:
            score = train(TASKS[task], partial(PEERS[peer], **setting), size=size)
        except ValueError:  # a multiplier has become NaN
            score = Score(math.nan, math.nan, math.nan)
        trials.append((setting, score))
        if not math.isfinite(sum(score)):
            return 1e6
        return (
            math.tanh(score.loss / 10) if score.violation <= TOLERANCE else 1 + min(score[1], 1e5)
        )

    study.optimize(objective, 32)
    return trials
