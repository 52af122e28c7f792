"""The three learning tasks on a table, against the plain classifier and independent solvers."""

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


def solved(task, options):
    result = saddlelab.solve(task, steps=max(2, round(20_000 * options.size)), seeds=3)
    return {name: curve[:, -1] for name, curve in result.curves["last"].items()}


def stopped(options):
    """Classifiers that stop at a tolerance.

    The same tasks on Adult get `tol=0.02`, with their default of 20,000 steps as the cap. Figures
    are means over 3 seeds, and the steps are those of the slowest seed.
    """
    from record import table

    frame, group = pd.read_csv(options.table, skipinitialspace=True), options.group
    shared, rows = {"missing": "fill", "l2": L2}, []
    for task, name in (
        (GroupDRO(frame, group=[group, frame.columns[-1]], **shared), "worst_group_accuracy"),
        (FairClassifier(frame, group=group, **shared), "accuracy"),
        (AUC(frame, **shared), "auc"),
    ):
        for method in ("dseg", "auto"):
            steps = max(2, round(20_000 * options.size))
            result = saddlelab.solve(task, method, tol=0.02, steps=steps, seeds=3)
            names = [f"`{own}`" for own in (task.name, method, name)]
            figures = result.mean(f"test_{name}")[-1], f"{result.steps[-1]:,}", result.converged
            rows.append([*names, *figures])
    return table(rows, ["Problem", "Method", "Test metric", "Result", "Steps", "Converged"])


def classifiers(options):
    """Classifiers on Adult.

    UCI Adult was drawn from the 1994 US census by Barry Becker and Ronny Kohavi. Of its 32,561
    rows, 19,537 train the model, and 6,512 each validate and test it. Figures are means over 3
    seeds, on the test rows of one split. The plain classifier is logistic regression with the
    same weight decay. It beats `auc` because of the square loss, whose exact minimum is no better.

    In the second table, the references share nothing with the tasks but the split.
    """
    from record import table
    from sklearn.metrics import roc_auc_score

    frame, group = pd.read_csv(options.table, skipinitialspace=True), options.group
    shared, plain, runs = {"missing": "fill", "l2": L2}, [], []
    for task, metrics in (
        (
            GroupDRO(frame, group=[group, frame.columns[-1]], **shared),
            ["worst_group_accuracy", "accuracy"],
        ),
        (FairClassifier(frame, group=group, **shared), ["gap", "accuracy"]),
        (AUC(frame, **shared), ["auc"]),
    ):
        began = time.perf_counter()
        runs.append((task, ours := solved(task, options)))
        seconds = round(time.perf_counter() - began)
        plain += [
            [f"`{task.name}`", f"`{name}`", ours[key].mean(), task.plain[key], seconds]
            for name in metrics
            for key in [f"test_{name}"]
        ]

    ours = solved(task := GroupDRO(frame, group=group, **shared), options)
    best = dro_optimum(*coded(frame, task, group)["train"])
    checks = [
        ["`group_dro`: objective, worst seed", ours["objective"].max(), best, "SciPy's SLSQP"]
    ]
    task, ours = runs[2]
    parts = coded(frame, task)
    weights, best = auc_closed_form(*parts["train"][:2])
    area = roc_auc_score(parts["test"][1], parts["test"][0] @ weights)
    checks += [
        ["`auc`: objective, worst seed", ours["objective"].max(), best, "the closed form"],
        ["`auc`: test AUC", ours["test_auc"].mean(), area, "the closed form"],
    ]
    task, ours = runs[1]
    gap, accuracy = ours["train_gap"].mean(), ours["test_accuracy"].mean()
    theirs = fairlearn_at(gap, coded(frame, task, group))
    checks += [
        [
            f"`fair_classifier`: training gap, for {task.bound}",
            gap,
            theirs["train"][0],
            "Fairlearn",
        ],
        ["`fair_classifier`: test accuracy", accuracy, theirs["test"][1], "Fairlearn at that gap"],
    ]
    checks = [[what, f"{one:.5f}", f"{other:.5f}", who] for what, one, other, who in checks]
    return (
        table(plain, ["Problem", "Test metric", "Result", "Plain classifier", "Seconds"])
        + f"\n\nThe groups are by {group}, and for `group_dro` above also by class.\n\n"
        + table(checks, ["Figure", "saddlelab", "Reference", "From"])
    )


if __name__ == "__main__":
    from record import parser_of, publish

    parser = parser_of(__doc__, parts := {"classifiers": classifiers, "stopped": stopped})
    parser.add_argument("table", help="a CSV file with a header, and the classes last")
    parser.add_argument("--group", required=True, help="a column of two groups")
    options = parser.parse_args()
    publish(parts[options.part], options)
