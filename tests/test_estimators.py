"""The estimators, by scikit-learn's own checks and against independent solvers."""

import copy
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator
from torch import nn

from saddlelab import InputError
from saddlelab.data.tables import columns_of
from saddlelab.estimators import AUCClassifier, FairClassifier, GroupDROClassifier

KINDS = (GroupDROClassifier, FairClassifier, AUCClassifier)
FRAME = pd.DataFrame(columns_of("synthetic"))[:1500]
X = FRAME.filter(like="x").to_numpy()
X = (X - X.mean(0)) / X.std(0)
Y, GROUPS = (FRAME.target == "yes").to_numpy(int), FRAME.group.to_numpy()
CONSTANT = max(Y.mean(), 1 - Y.mean())  # the accuracy of a constant prediction
reference = runpy.run_path(Path(__file__).parents[1] / "benchmarks/tasks.py")
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True)
def no_stray_warnings():
    with warnings.catch_warnings(action="error"):
        yield


def gap(predicted, classes, groups=GROUPS, y=Y):
    """The largest, among the rows of each of these sets of classes."""
    rows = [np.isin(y, own) for own in classes]
    return max(np.ptp(pd.Series(predicted[own]).groupby(groups[own]).mean()) for own in rows)


def worst_loss(model):
    return max(
        log_loss(Y[own], model.predict_proba(X[own])) for own in pd.get_dummies(GROUPS).T.values
    )


def network(*layers, outputs=1):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 16), *layers, nn.Tanh(), nn.Linear(16, outputs))


@every_kind
def test_scikit_learns_checks_all_pass(kind):
    warnings.simplefilter("ignore")  # they give no groups
    assert sum(own["status"] == "passed" for own in check_estimator(kind())) > 40


def test_group_dro_reaches_the_convex_optimum():
    model = GroupDROClassifier(l2=1e-3).fit(X, Y, GROUPS)
    objective = worst_loss(model) + 1e-3 / 2 * np.square(model.coef_).sum()
    assert objective == pytest.approx(reference["dro_optimum"](X, Y, GROUPS), abs=1e-4)
    assert sum(model.group_weights_.values()) == pytest.approx(1)


def test_auc_reaches_the_optimum_of_each_surrogate_and_is_calibrated():
    balanced = LogisticRegression(C=1 / (1e-3 * len(Y)), class_weight="balanced", tol=1e-9)
    best = {
        "logistic": balanced.fit(X, Y).coef_[0],
        "square": reference["auc_closed_form"](X, Y)[0],
    }
    for surrogate, weights in best.items():
        model = AUCClassifier(surrogate=surrogate, l2=1e-3).fit(X, Y)
        np.testing.assert_allclose(
            model.coef_[0] / model.coef_[0, 0], weights / weights[0], atol=1e-3
        )
        assert model.predict_proba(X)[:, 1].mean() == pytest.approx(Y.mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("constraint", "classes"),
    [("demographic_parity", [[0, 1]]), ("equal_opportunity", [1]), ("equalized_odds", [0, 1])],
)
@pytest.mark.parametrize("bound", [0.02, 0.08])
def test_a_fair_classifier_ends_just_within_its_bound(constraint, classes, bound):
    model = FairClassifier(constraint=constraint, bound=bound).fit(X, Y, GROUPS)
    assert model.gap_ == pytest.approx(gap(model.predict(X), classes))
    assert (
        bound - 0.015
        < model.gap_
        <= bound
        < gap(LogisticRegression().fit(X, Y).predict(X), classes)
    )
    assert model.score(X, Y) > CONSTANT + 0.1


def test_equal_opportunity_is_for_the_class_that_is_named():
    model = FairClassifier(constraint="equal_opportunity", pos_label=0).fit(X, Y, GROUPS)
    assert gap(model.predict(X), [0]) <= 0.02 < gap(model.predict(X), [1])
    assert model.score(X, Y) > CONSTANT + 0.1


def test_groups_that_are_too_small_are_named_and_do_not_spoil_the_rest():
    groups, rows = GROUPS.copy(), np.flatnonzero(Y == 1)
    groups[rows[:5]], groups[rows[5:13]] = "five", "eight"  # whose rates meet only at 0 and 1
    seen = np.c_[X, pd.get_dummies(groups)]
    with pytest.warns(ConvergenceWarning, match="Group '(five|eight)' prevents the bound") as said:
        model = FairClassifier(constraint="equal_opportunity").fit(seen, Y, groups)
    large = np.isin(groups, GROUPS)
    assert gap(model.predict(seen)[large], [1], groups[large], Y[large]) <= 0.02
    assert "'majority'" not in str(said[0].message) and model.score(seen, Y) > 0.72


def test_a_bound_that_costs_the_model_its_use_says_so():
    groups = np.where(X[:, 0] > 0, "high", "low")
    with pytest.warns(UserWarning, match="a constant prediction has .* 'high' and 'low'"):
        FairClassifier().fit(X[:, :1], Y, groups)


@every_kind
@pytest.mark.parametrize("width", [0, 30, 1100], ids=["dense", "whitened", "wide"])
def test_sparse_features_units_and_constants_change_nothing(kind, width):
    warnings.filterwarnings("ignore", r"With 1,10\d features")
    rare = sparse.random_array((len(X), width + 1), density=0.01, rng=0).toarray()
    plain = np.c_[X, rare]
    changed = np.c_[1e6 * X + 1e7, rare / 1e3, np.full(len(X), 14.62)]
    first = kind().fit(plain, Y, GROUPS)
    second = kind().fit(sparse.csc_matrix(changed), Y, GROUPS)
    assert second.coef_[0, -1] == 0
    scores = first.decision_function(plain), second.decision_function(sparse.coo_array(changed))
    np.testing.assert_allclose(*scores, atol=0.05)


def test_a_stray_group_or_an_outlier_does_not_spoil_the_model():
    stray, wild, row = GROUPS.copy(), X.copy(), (Y * X[:, 0]).argmax()
    stray[row], wild[row, 0] = "unknown", 99_999
    clean = GroupDROClassifier().fit(X, Y, GROUPS)
    for features, groups in ((X, stray), (wild, GROUPS)):
        model = GroupDROClassifier().fit(features, Y, groups)
        assert worst_loss(model) == pytest.approx(worst_loss(clean), abs=0.003)
    stray[row], stray[((1 - Y) * X[:, 0]).argmax()] = GROUPS[row], "unknown"
    with pytest.warns(UserWarning, match="Group 'unknown' has only 1 row, but"):
        GroupDROClassifier().fit(X, Y, stray)


@pytest.mark.parametrize("bound", [0.02, 0.05])
def test_tied_scores_do_not_leap_over_the_bound(bound):
    warnings.filterwarnings("ignore", "The bound leaves")
    flags = np.c_[X[:, [0, 2]] > 0, GROUPS == "minority"]
    assert gap(FairClassifier(bound=bound).fit(flags, Y, GROUPS).predict(flags), [[0, 1]]) <= bound


def test_many_features_may_hide_a_gap():
    with pytest.warns(UserWarning, match="With 6 features for 28 rows, the gap may be far wider"):
        FairClassifier(bound=0.3).fit(X[:28], Y[:28], GROUPS[:28])


def test_sparse_features_are_never_made_dense():
    words = sparse.random_array((3000, 200_000), density=1e-4, rng=0, format="csr")  # 5 GB dense
    y = words @ np.resize([1, -1], 200_000) > 0
    assert roc_auc_score(y, AUCClassifier().fit(words, y).decision_function(words)) > 0.99


@pytest.mark.parametrize(
    "labels",
    [
        ["2_1", "5_4_9"],
        ["250.1", "250.10"],
        [False, True],
        [0.5, 1.5],
        pd.array([2**60, 2**60 + 1]),
    ],
)
def test_predictions_have_the_users_labels(labels):
    y = pd.Series(labels)[Y].reset_index(drop=True)
    predicted = AUCClassifier().fit(X, y).predict(X)
    assert predicted.dtype == np.asarray(y).dtype and (predicted == y).mean() > 0.7


def test_groups_are_crossed_and_their_codes_kept_apart():
    groups = pd.DataFrame({"code": np.resize(["250.1", "250.10"], len(Y)), "y": Y == 1})
    names = [f"{code} & {y}" for code in ("250.1", "250.10") for y in (False, True)]
    assert list(GroupDROClassifier().fit(X, Y, groups).group_weights_) == names


def test_groups_are_routed_through_pipelines_and_searches():
    coder = make_column_transformer((OneHotEncoder(), ["region"]), remainder="passthrough")
    features, y = FRAME.drop(columns=["group", "target"]), FRAME.target
    pipeline, routed = make_pipeline(coder, FairClassifier()), {"groups": GROUPS}
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(pipeline, features, y, params=routed, cv=2).mean() > CONSTANT + 0.1
        folds = cross_validate(
            pipeline, features, y, params=routed, cv=2, return_estimator=True, return_indices=True
        )
        search = GridSearchCV(pipeline, {"fairclassifier__bound": [0.01, 0.1]}, cv=2)
        search.fit(features, y, **routed)
    for fitted, rows in zip(folds["estimator"], folds["indices"]["train"], strict=True):
        assert gap(fitted.predict(features)[rows] == "yes", [[0, 1]], GROUPS[rows], Y[rows]) <= 0.02
    assert 0.02 < gap(search.predict(features) == "yes", [[0, 1]]) <= 0.1
    assert pipeline.fit(features, y, fairclassifier__groups=GROUPS)[-1].gap_ <= 0.02


@pytest.mark.integration
def test_fairlearns_metric_frame_sees_the_same_gap():
    from fairlearn.metrics import MetricFrame, false_positive_rate, true_positive_rate

    model = FairClassifier(constraint="equalized_odds").fit(X, Y, GROUPS)
    metrics = {"true": true_positive_rate, "false": false_positive_rate}
    frame = MetricFrame(
        metrics=metrics, y_true=Y, y_pred=model.predict(X), sensitive_features=GROUPS
    )
    assert frame.difference().max() == pytest.approx(model.gap_)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_forgotten_or_reordered_groups_draw_a_warning(kind):
    with pytest.warns(UserWarning, match="given no groups.*enable_metadata_routing"):
        assert np.isnan(getattr(kind().fit(X, Y), "gap_", np.nan))
    with pytest.warns(UserWarning, match="y and groups have the same index in different orders"):
        kind().fit(X, FRAME.target, FRAME.group.sort_values())


def test_a_fit_stops_by_its_tolerance_or_says_that_it_has_not():
    loose, tight = (GroupDROClassifier(tol=tol).fit(X, Y, GROUPS) for tol in (0.1, 1e-10))
    assert loose.n_iter_ < tight.n_iter_ < tight.max_iter
    with pytest.warns(ConvergenceWarning, match="after 3 rounds; raise max_iter"):
        GroupDROClassifier(max_iter=3).fit(X, Y, GROUPS)


@pytest.mark.integration
def test_a_module_learns_what_a_line_cannot():
    warnings.filterwarnings("ignore", "The objective had not settled")
    line, bent = ([kind(own).fit(X, Y, GROUPS) for kind in KINDS] for own in (None, network()))
    assert worst_loss(bent[0]) < worst_loss(line[0]) - 0.05
    assert gap(bent[1].predict(X), [[0, 1]]) <= 0.02
    assert bent[1].score(X, Y) > line[1].score(X, Y) + 0.03
    areas = [roc_auc_score(Y, own[2].predict_proba(X)[:, 1]) for own in (line, bent)]
    assert areas[1] > areas[0] + 0.03


def test_a_module_is_copied_and_its_training_is_repeatable():
    warnings.filterwarnings("ignore", "The objective had not settled")
    module = network(nn.BatchNorm1d(16), nn.Dropout(0.2), outputs=2)
    module[0].requires_grad_(False)
    before, state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        first, second, other = (
            AUCClassifier(module, max_iter=2, random_state=seed).fit(rows, Y)
            for seed, rows in ((0, X), (0, sparse.csr_array(X)), (1, X))
        )
    torch.testing.assert_close((module.state_dict(), state), (before, torch.get_rng_state()))
    assert first.module_[0].weight.equal(module[0].weight)
    scores = first.decision_function(X)
    assert roc_auc_score(Y, scores) > 0.75 and (scores != other.decision_function(X)).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(second)).decision_function(X), scores)
    np.testing.assert_allclose(first.decision_function(X[:1]), scores[:1], atol=1e-5)


def test_a_module_that_gives_probabilities_draws_a_warning():
    with warnings.catch_warnings(record=True, action="always") as said:
        GroupDROClassifier(network().append(nn.Sigmoid()), max_iter=1).fit(X, Y, GROUPS)
    assert "ends in a sigmoid" in str(said[-1].message)


@pytest.mark.parametrize(
    ("model", "y", "groups", "message"),
    [
        (AUCClassifier(), np.arange(1500) % 3, None, r"y: has 3 classes.*saddlelab\.Game"),
        (FairClassifier(), X[:, 0], GROUPS, r"y: .*regression is not supported.*saddlelab\.Game"),
        (FairClassifier(), Y, Y, "groups: each group has only one class"),
        (FairClassifier(), Y, GROUPS[1:], "groups: has 1,499 rows, but X has 1,500"),
        (FairClassifier(), Y, "group", "groups: must have a label for each row"),
        (FairClassifier(), Y, [*GROUPS[1:], np.nan], "groups: row 1499 is missing"),
        (GroupDROClassifier(), Y, X[:, 0], "groups: must make from 2 to 50 groups"),
        (FairClassifier(constraint="odds"), Y, GROUPS, "constraint: unknown value"),
        (FairClassifier(pos_label="1"), Y, GROUPS, r"pos_label: must be one of \[0, 1\]"),
        (AUCClassifier(tol=0), Y, None, "tol: must be above 0"),
        (AUCClassifier(nn.Linear), Y, None, "module: must be a torch.nn.Module"),
        (AUCClassifier(nn.Linear(5, 1)), Y, None, "module: fails on rows of 6 features"),
        (AUCClassifier(nn.Linear(6, 3)), Y, None, r"module: must give .* the shape \[2, 3\]"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(model, y, groups, message):
    with pytest.raises(InputError, match=f"^{message}"):
        model.fit(X, y, groups)
