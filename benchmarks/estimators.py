"""The estimators with their defaults, against Fairlearn, logistic regression and LibAUC.

`ranking` needs `pip install --no-deps libauc==2.0.1`.
"""

import time
import warnings

import numpy as np
import pandas as pd
import torch
from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
from record import parser_of, publish, table
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from saddlelab.estimators import AUCClassifier, FairClassifier

MOMENTS = {"demographic_parity": DemographicParity, "equalized_odds": EqualizedOdds}
COMPAS = ["sex", "age", "age_cat", "race", "priors_count", "c_charge_degree"]
COMPAS += ["juv_fel_count", "juv_misd_count", "juv_other_count", "two_year_recid"]


def split(frame, seed, group=None, *, sees_group=False):
    """The features, 0/1 classes and groups of 70% of the rows, and of the rest."""
    labels = frame.iloc[:, -1]
    y, groups = (labels == labels.max()).to_numpy(int), frame[group or labels.name].to_numpy(str)
    features = frame.iloc[:, :-1].drop(columns=[group] if group and not sees_group else [])
    parts = train_test_split(np.arange(len(y)), test_size=0.3, random_state=seed, stratify=y)
    coder = make_column_transformer(
        (StandardScaler(), list(features.select_dtypes("number"))),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    x = coder.fit(features.iloc[parts[0]]).transform(features)
    return [(x[own], y[own], groups[own]) for own in parts]


def splits(options):
    return range(max(1, round(10 * options.size)))


def judged(chances, y, groups, constraint):
    """The expected accuracy and gap of a prediction that is positive with these chances."""
    within = y if constraint == "equalized_odds" else 0 * y
    rates = pd.Series(chances).groupby([within, groups]).mean().groupby(level=0)
    return np.where(y, chances, 1 - chances).mean(), (rates.max() - rates.min()).max()


def timed(fit, *arguments, **keywords):
    began = time.perf_counter()
    return fit(*arguments, **keywords), time.perf_counter() - began


def fairlearn(constraint, gap, x, y, groups):
    """Its chance of a positive prediction, as a function of rows."""
    # It bounds a group's distance from the overall rate, which for two groups sets their gap.
    among = groups[y == 0] if constraint == "equalized_odds" else groups
    moment = MOMENTS[constraint](difference_bound=gap * pd.Series(among).value_counts(True).max())
    with threadpool_limits(1):
        fit = ExponentiatedGradient(LogisticRegression(max_iter=1000), moment)
        fit.fit(x, y, sensitive_features=groups)
    return lambda rows: sum(w * fit.predictors_[at].predict(rows) for at, w in fit.weights_.items())


def fairness(options):
    """The fair estimator against Fairlearn.

    On each of ten splits of Adult, 70% of the rows train, and the groups are by sex, which is no
    feature. Fairlearn's `ExponentiatedGradient` over `LogisticRegression` is then given our
    training gap as its bound, and one thread, on which it is fastest here. Its classifier is
    randomised, so its figures are expectations. Figures are means over the splits, and the ranges
    are by split. Our default weight decay was chosen among five on ten other splits of Adult, and
    on the AUC of six tables, of which Adult and its rare class were two.
    """
    frame, rows = pd.read_csv(options.table, skipinitialspace=True), []
    for constraint in MOMENTS:
        found = []
        for seed in splits(options):
            train, test = split(frame, seed, options.group)
            ours, seconds = timed(FairClassifier(constraint=constraint).fit, *train)
            theirs, their_seconds = timed(fairlearn, constraint, ours.gap_, *train)
            found += [
                [
                    own,
                    *(n for p in (train, test) for n in judged(predict(p[0]), *p[1:], constraint)),
                ]
                for own, predict in ((seconds, ours.predict), (their_seconds, theirs))
            ]
        both = np.array(found[::2]), np.array(found[1::2])
        lead, ratio = both[0][:, 3] - both[1][:, 3], both[0][:, 0] / both[1][:, 0]
        for name, own in zip((f"`{constraint}`", "Fairlearn"), both, strict=True):
            seconds, _, *figures = own.mean(0)
            rows.append([name, seconds, *(f"{value:.4f}" for value in figures), "", ""])
        rows[-2][-2:] = (
            f"{lead.min():+.4f} to {lead.max():+.4f}",
            f"{ratio.min():.2f} to {ratio.max():.2f}",
        )
    headers = ["Model", "Seconds", "Training gap", "Test accuracy", "Test gap"]
    return table(rows, [*headers, "Accuracy less Fairlearn's", "Time over its"])


def races(options):
    """Six races on COMPAS.

    ProPublica collected these 7,214 defendants' records in Broward County. The class is a new
    offence within two years, and the features are sex, age, the counts of earlier offences and the
    charge's degree. Of the six races, two have only 32 and 18 rows. The bound is 0.02, and figures
    are means over ten splits, in which 70% of the rows train. A constant prediction has an accuracy
    of 0.549.
    """
    frame, rows = pd.read_csv(options.table)[COMPAS], []
    two = frame[frame.race.isin(["African-American", "Caucasian"])]
    for name, own, sees in (("two largest", two, 0), ("six", frame, 0), ("six", frame, 1)):
        for constraint in MOMENTS:
            found = []
            for seed in splits(options):
                train, test = split(own, seed, "race", sees_group=sees)
                with warnings.catch_warnings(record=True, action="always") as said:
                    model = FairClassifier(constraint=constraint).fit(*train)
                named = any("prevents the bound" in str(one.message) for one in said)
                plain = LogisticRegression(max_iter=1000).fit(*train[:2])
                accuracies = model.score(*test[:2]), plain.score(*test[:2])
                found.append([*accuracies, model.gap_, model.gap_ <= model.bound, named])
            counts = np.sum(found, 0)[3:].astype(int).tolist()
            rows.append(
                [name, "yes" if sees else "no", f"`{constraint}`", *np.mean(found, 0)[:3], *counts]
            )
    headers = ["Races", "Race a feature", "Constraint", "Test accuracy", "With no bound"]
    return table(rows, [*headers, "Training gap", "Met", "Missed, with a group named"])


def libauc(x, y, rate, steps):
    """The weights of a linear model under a sigmoid, as its tutorials train one."""
    from libauc.losses import AUCMLoss
    from libauc.optimizers import PESG

    torch.manual_seed(0)
    model, loss, x = torch.nn.Linear(x.shape[1], 1), AUCMLoss(device="cpu"), torch.tensor(x).float()
    optimizer = PESG(model.parameters(), loss, lr=rate, verbose=False, device="cpu")
    sides = [torch.from_numpy(np.flatnonzero(y == side)) for side in (0, 1)]
    labels = torch.arange(2.0).repeat_interleave(64)
    for step in range(steps):
        if step in (steps // 2, 3 * steps // 4):
            optimizer.update_regularizer(decay_factor=10)
        batch = torch.cat([own[torch.randint(len(own), [64])] for own in sides])
        optimizer.zero_grad()
        loss(model(x[batch]).sigmoid(), labels).backward()
        optimizer.step()
    return model.weight.detach()[0].numpy()


def ranking(options):
    """The AUC estimator against logistic regression and LibAUC.

    Figures are the mean test AUC over ten splits of Adult, in which 70% of the rows train. For the
    rare class, high incomes are dropped at random until they are 2% of the rows. LibAUC trains
    `AUCMLoss` with `PESG` on 4,000 balanced batches of 128. It gets the best of the rates 0.03,
    0.1, 0.3 and 1 on the test rows, which favours it. Our default weight decay was chosen with
    these same splits in view, which favours us.
    """
    frame, rows = pd.read_csv(options.table, skipinitialspace=True), []
    is_high = frame.iloc[:, -1] == frame.iloc[:, -1].max()
    rare = pd.concat(
        [frame[~is_high], frame[is_high].sample((~is_high).sum() // 49, random_state=0)]
    )
    for name, own in (("Adult", frame), ("A class of 2%", rare)):
        found = []
        for seed in splits(options):
            (x, y, _), (new, truth, _) = split(own, seed)
            models = (
                AUCClassifier(),
                AUCClassifier(surrogate="square"),
                LogisticRegression(max_iter=1000),
            )
            scores = [model.fit(x, y).decision_function(new) for model in models]
            scores += [new @ libauc(x, y, rate, 4000) for rate in (0.03, 0.1, 0.3, 1)]
            found.append([roc_auc_score(truth, one) for one in scores])
        areas = np.array(found)
        areas = areas[:, [0, 1, 2, 3 + areas[:, 3:].mean(0).argmax()]]
        lead = areas[:, 0] - areas[:, 2:].max(1)
        figures = [f"{area:.4f}" for area in areas.mean(0)]
        rows.append([name, *figures, f"{lead.min():+.4f} to {lead.max():+.4f}"])
    headers = ["Table", "`logistic`", "`square`", "Logistic regression", "LibAUC"]
    return table(rows, [*headers, "`logistic` less the better peer, by split"])


if __name__ == "__main__":
    parser = parser_of(__doc__, parts := {"fairness": fairness, "races": races, "ranking": ranking})
    parser.add_argument("table", help="Adult with the classes last, or compas-scores-two-years.csv")
    parser.add_argument("--group", default="sex", help="a column of two groups")
    options = parser.parse_args()
    publish(parts[options.part], options)
