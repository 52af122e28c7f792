"""The three learning tasks against independent solvers, on the same training and test rows.

    python benchmarks/tasks.py adult.data.gz --group sex

The references code the table with scikit-learn, and share nothing with the tasks but the split.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import saddlelab
from saddlelab.problems import AUC, FairClassifier, GroupDRO

L2 = 1e-3


def coded(frame, task, group=None):
    """Each part's features, 0/1 classes and groups. The classes are in the last column."""
    target = frame.columns[-1]
    features = frame.drop(columns=[target, *[group] * bool(group)])
    numbers = list(features.select_dtypes("number"))
    coder = make_column_transformer(
        (StandardScaler(), numbers),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    ).fit(features.iloc[task.rows["train"]])
    whole = (coder.transform(features), (frame[target] == task.classes[1]).to_numpy(int))
    groups = frame[group or target].to_numpy(str)
    return {part: (whole[0][at], whole[1][at], groups[at]) for part, at in task.rows.items()}


def dro_optimum(x, y, groups):
    """min t + l2/2·|w|² subject to each group's loss ≤ t, by SciPy's SLSQP."""
    signed = (2 * y - 1)[:, None] * np.column_stack([x, np.ones(len(x))])
    blocks = [signed[groups == name] for name in np.unique(groups)]
    penalised = np.append(np.ones(x.shape[1]), [0, 0])
    level = np.eye(len(penalised))[-1]
    under_the_level = {
        "type": "ineq",
        "fun": lambda z: [z[-1] - np.logaddexp(0, -rows @ z[:-1]).mean() for rows in blocks],
        "jac": lambda z: [[*expit(-rows @ z[:-1]) @ rows / len(rows), 1] for rows in blocks],
    }
    fit = minimize(
        lambda z: (z[-1] + L2 / 2 * penalised @ z**2, level + L2 * penalised * z),
        level,
        jac=True,
        method="SLSQP",
        constraints=under_the_level,
        options={"maxiter": 2000, "ftol": 1e-12},
    )
    assert fit.success, fit.message
    return fit.fun


def auc_closed_form(x, y):
    """The weights, and the least value of the surrogate."""
    apart = x[y == 1].mean(0) - x[y == 0].mean(0)
    within = sum(np.cov(x[y == side].T, bias=True) for side in (0, 1))
    weights = np.linalg.solve(within + np.outer(apart, apart) + L2 * np.eye(len(apart)), apart)
    return weights, (1 - apart @ weights) / 2


def fairlearn_at(gap, parts):
    """By part, the expected gap and accuracy of its randomised classifier with this gap."""
    from fairlearn.reductions import DemographicParity, ExponentiatedGradient

    x, y, groups = parts["train"]
    # It bounds each group's distance from the overall rate, which for two groups sets the gap.
    largest = max(np.mean(groups == name) for name in np.unique(groups))
    fit = ExponentiatedGradient(
        LogisticRegression(C=1 / (L2 * len(y)), max_iter=1000),
        DemographicParity(difference_bound=gap * largest),
    ).fit(x, y, sensitive_features=groups)
    found = {}
    for part, (x, y, groups) in parts.items():
        chance = sum(share * fit.predictors_[at].predict(x) for at, share in fit.weights_.items())
        rates = [chance[groups == name].mean() for name in np.unique(groups)]
        found[part] = np.ptp(rates), np.where(y, chance, 1 - chance).mean()
    return found


def solved(task):
    began = time.perf_counter()
    result = saddlelab.solve(task, steps=20_000, seeds=3)
    print(f"{task.name}: {time.perf_counter() - began:.0f} s")
    return {name: curve[:, -1] for name, curve in result.curves["last"].items()}


def main():
    from sklearn.metrics import roc_auc_score

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a CSV file with a header, and the classes last")
    parser.add_argument("--group", required=True, help="a column of two groups")
    options = parser.parse_args()
    frame, group = pd.read_csv(options.table, skipinitialspace=True), options.group
    shared = {"missing": "fill", "l2": L2}

    ours = solved(task := GroupDRO(frame, group=group, **shared))
    best = dro_optimum(*coded(frame, task, group)["train"])
    excess = ours["objective"].max() / best - 1
    print(f"  objective {ours['objective'].max():.6f}, SLSQP {best:.6f}: {excess:+.3%}")

    ours = solved(task := AUC(frame, **shared))
    parts = coded(frame, task)
    weights, best = auc_closed_form(*parts["train"][:2])
    excess = ours["objective"].max() / best - 1
    print(f"  objective {ours['objective'].max():.6f}, closed form {best:.6f}: {excess:+.3%}")
    area = roc_auc_score(parts["test"][1], parts["test"][0] @ weights)
    print(f"  test AUC {ours['test_auc'].mean():.4f}, closed form {area:.4f}")

    ours = solved(task := FairClassifier(frame, group=group, **shared))
    theirs = fairlearn_at(ours["train_gap"].mean(), coded(frame, task, group))
    print(f"  bound {task.bound}; each seed's training gap {ours['train_gap'].round(4)}")
    for part in ("train", "test"):
        gap, accuracy = (ours[f"{part}_{name}"].mean() for name in ("gap", "accuracy"))
        print(
            f"  {part}: gap {gap:.4f}, accuracy {accuracy:.4f}; "
            "Fairlearn {:.4f}, {:.4f}".format(*theirs[part])
        )


if __name__ == "__main__":
    main()
