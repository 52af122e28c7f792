"""The three learning tasks, against autograd and independent solvers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from problems.small import draw_samples
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

import saddlelab
from saddlelab.core.errors import InputError
from saddlelab.data.tables import columns_of
from saddlelab.problems import AUC, FairClassifier, GroupDRO

TASKS = (GroupDRO, FairClassifier, AUC)
FRAME = pd.DataFrame(columns_of("synthetic"))
SMALL = FRAME[:300]
reference = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks/tasks.py"))


def last(result, metric):
    return result.curve(metric)[:, -1]


def solved(task, steps=20_000, **run):
    return saddlelab.solve(task, steps=steps, record_every=steps, **{"seeds": 2} | run)


def test_group_dro_reaches_the_convex_optimum_and_helps_the_worst_group():
    result = solved(task := GroupDRO(batch=32))
    best = reference.dro_optimum(*reference.coded(FRAME, task, "group")["train"])
    assert last(result, "objective") == pytest.approx(best, rel=0.01)
    assert (last(result, "test_worst_group_loss") < task.plain["test_worst_group_loss"] - 0.1).all()


def test_auc_reaches_its_closed_form():
    result = solved(task := AUC(batch=32))
    parts = reference.coded(FRAME, task)
    weights, best = reference.auc_closed_form(*parts["train"][:2])
    assert last(result, "objective") == pytest.approx(best, rel=0.001)
    scores = result.model().decision_function(FRAME.iloc[task.rows["test"]])
    assert np.corrcoef(scores, parts["test"][0] @ weights)[0, 1] > 0.999
    assert roc_auc_score(parts["test"][1], scores) == pytest.approx(last(result, "test_auc")[0])
    predicted = result.model().predict(FRAME.iloc[task.rows["train"]]) == "yes"
    assert predicted.mean() == pytest.approx(parts["train"][1].mean(), abs=0.001)


@pytest.mark.integration
@pytest.mark.parametrize("bound", [0.02, 0.1])
def test_the_fair_classifier_meets_its_bound_and_keeps_up_with_fairlearn(bound):
    result = solved(task := FairClassifier(bound=bound))
    gaps = last(result, "train_gap")
    assert gaps == pytest.approx(bound, abs=0.005)
    assert task.plain["train_gap"] > 0.2
    theirs = reference.fairlearn_at(gaps.mean(), reference.coded(FRAME, task, "group"))
    assert theirs["train"][0] == pytest.approx(gaps.mean(), abs=0.005)
    assert last(result, "test_accuracy").mean() > theirs["test"][1] - 0.01


@pytest.mark.integration
@pytest.mark.parametrize("kind", TASKS)
def test_a_network_learns_what_a_line_cannot(kind):
    line, network = (solved(kind(hidden=hidden), seeds=1) for hidden in (0, 8))
    sign = 1 if line.higher_is_better() else -1
    metric = f"test_{kind.judged_by}"
    assert sign * (last(network, metric) - last(line, metric)) > 0.01


def test_the_plain_classifier_is_logistic_regression():
    parts = reference.coded(FRAME, task := GroupDRO(), "group")
    x, y, _ = parts["train"]
    fit = LogisticRegression(C=1 / (1e-3 * len(y)), tol=1e-8).fit(x, y)
    x, y, groups = parts["test"]
    worst = max(log_loss(y[groups == g], fit.predict_proba(x[groups == g])) for g in set(groups))
    assert task.plain["test_worst_group_loss"] == pytest.approx(worst, abs=1e-3)


@pytest.mark.parametrize("hidden", [0, 3])
@pytest.mark.parametrize("kind", TASKS)
def test_the_field_is_the_gradient_of_the_stated_game(kind, hidden):
    task = kind(SMALL, hidden=hidden)
    x = torch.from_numpy(np.random.default_rng(0).random(len(task.start))).requires_grad_()
    rows, own = task._parts["train"], x[len(task.penalty) :]
    scores = task.score(x, rows)[0]
    losses = -torch.nn.functional.logsigmoid(rows.signs * scores)
    if kind is GroupDRO:
        value = own @ (losses @ rows.means)
    elif kind is AUC:
        sides = scores[rows.signs < 0], scores[rows.signs > 0]
        value = sum((side - own[at]).square().mean() / 2 for at, side in enumerate(sides))
        value = value + own[2] * (1 - sides[1].mean() + sides[0].mean()) - own[2] ** 2 / 2
    else:
        soft = scores.sigmoid()
        first, second = (soft + ((scores > 0).double() - soft).detach()) @ rows.means
        value = losses.mean() + own @ (torch.stack([first - second, second - first]) - task.bound)
    (gradient,) = torch.autograd.grad(value + task.decay(x), x)
    gradient[task.split :] *= -1
    torch.testing.assert_close(task.field(x), gradient)


@pytest.mark.parametrize("hidden", [0, 3])
def test_a_saved_model_predicts_what_the_metrics_measured(tmp_path, hidden):
    frame = SMALL.assign(x1=SMALL.x1.where(SMALL.x2 < 1) * 1000 + 1e6)
    task = FairClassifier(frame, hidden=hidden, missing="fill")
    solved(task, steps=100).save(tmp_path)
    result, rows = saddlelab.load(tmp_path), frame.iloc[task.rows["test"]]
    new = rows.drop(columns=["group", "target"]).iloc[:, ::-1]
    for seed in result.seeds:
        predicted = pd.Series(result.model(seed).predict(new), rows.index)
        assert (predicted == rows.target).mean() == last(result, "test_accuracy")[seed]
        rates = (predicted == "yes").groupby(rows.group).mean()
        assert np.ptp(rates) == pytest.approx(last(result, "test_gap")[seed])
    assert "plain classifier" in repr(result)


def test_new_rows_are_checked():
    model = solved(GroupDRO(SMALL.assign(target=SMALL.target == "yes")), steps=10).model()
    assert set(model.predict(SMALL)) == {False, True}
    with pytest.warns(UserWarning, match="'region' has categories that training never saw .'west'"):
        model.predict(SMALL[:1].assign(region="west"))
    for rows, message in [
        (SMALL.drop(columns="x3"), "no column 'x3'"),
        (SMALL.assign(x1=np.nan), "'x1', data row 1 is empty"),
        (SMALL.assign(x1="high"), "'x1', data row 1 is 'high'"),
    ]:
        with pytest.raises(InputError, match=f"^rows: .*{message}"):
            model.predict(rows)
    with pytest.raises(InputError, match="this run has none"):
        saddlelab.solve("planar", steps=1).model()


def test_libsvm_rows_may_lack_features_but_not_be_another_table(tmp_path):
    def read(text):
        (tmp_path / "rows").write_text(text)
        return saddlelab.read_table(tmp_path / "rows")

    model = solved(AUC(read("1 1:1 3:2\n-1 2:1\n" * 10)), steps=200).model()
    assert list(model.predict(read("1 1:3\n1 2:1\n"))) == [1, -1]
    with pytest.warns(UserWarning, match="count from 0 or from 1"):
        model.predict(read("1 0:1\n1 1:1\n"))
    with pytest.raises(InputError, match="no column 'x1'"):
        solved(AUC(SMALL), steps=1).model().predict(read("1 1:1\n1 2:1\n"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: GroupDRO(SMALL),
        lambda: AUC(SMALL, surrogate="logistic"),
        lambda: FairClassifier(SMALL, constraint="equalized_odds", group=["group", "region"]),
    ],
)
def test_the_terms_for_autograd_are_of_the_same_game(make):
    task = make()
    x = torch.from_numpy(np.random.default_rng(0).random(len(task.start))).requires_grad_()
    loss, smooth, true = task.terms(task.score(x, task.training)[0], task.training)
    count = len(task.penalty)
    (gradient,) = torch.autograd.grad(loss + x[count:] @ smooth + task.decay(x), x)
    torch.testing.assert_close(task.field(x), torch.cat([gradient[:count], -true]))


@pytest.mark.parametrize(
    ("constraint", "classes"), [("equal_opportunity", ["yes"]), ("equalized_odds", ["no", "yes"])]
)
def test_rates_are_compared_within_classes(constraint, classes):
    result = solved(task := FairClassifier(constraint=constraint, sees_group=True), seeds=1)
    for part in ("train", "test"):
        rows = FRAME.iloc[task.rows[part]]
        called = pd.Series(result.model().predict(rows) == "yes", rows.index)
        rates = called.groupby([rows.target, rows.group]).mean()
        assert last(result, f"{part}_gap") == pytest.approx(max(np.ptp(rates[c]) for c in classes))
    assert last(result, "train_gap") < 0.03 < 0.1 < task.plain["train_gap"]


def test_a_group_without_positive_rows_is_named():
    frame = SMALL.assign(group=SMALL.group.mask((SMALL.target == "no") & (SMALL.x6 > 1), "none"))
    result = solved(FairClassifier(frame, constraint="equalized_odds"), steps=5)
    assert "No training row gives a true positive rate for 'none'" in repr(result)
    assert np.isfinite(last(result, "test_gap")).all()


def test_a_fair_classifier_says_when_it_has_ended_badly():
    said = repr(solved(FairClassifier(SMALL), steps=5))
    assert (
        "That misses it" in said
        and "Group 'minority' prevents the bound" in said
        and "The smallest group has" in said
    )


def test_nothing_is_learnt_from_the_held_out_rows():
    frame = SMALL.assign(x1=SMALL.x1.where(SMALL.x2 < 1))
    task = GroupDRO(frame, missing="fill")
    held_out = np.concatenate([task.rows["validation"], task.rows["test"]])
    frame.loc[held_out, ["x1", "x2", "region"]] = [1e3, -1e3, "west"]
    first, second = (solved(one, steps=50) for one in (task, GroupDRO(frame, missing="fill")))
    assert first.notes["model"] == second.notes["model"]
    assert (last(first, "test_accuracy") != last(second, "test_accuracy")).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_split_shares_out_every_group_and_class(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(3, 200, 4)
    frame = pd.DataFrame({"x": 1.0, "g": np.arange(4).repeat(sizes)})
    frame["y"] = random.random(len(frame)) < 0.3
    task = GroupDRO(frame, group="g", seed=seed, test=0.3)
    assert sorted(np.concatenate(list(task.rows.values()))) == list(frame.index)
    counts = frame.iloc[task.rows["test"]].value_counts(["g", "y"])
    assert counts.sub(0.3 * frame.value_counts(["g", "y"]), fill_value=0).abs().max() < 3
    assert all(frame.g.iloc[rows].nunique() == 4 for rows in task.rows.values())
    other = GroupDRO(frame, group="g", seed=seed + 1, test=0.3)
    assert set(other.rows["test"]) != set(task.rows["test"])


def test_groups_come_from_a_usual_column_from_several_or_from_the_classes():
    assert GroupDRO(SMALL.rename(columns={"group": "Sex"})).groups == ["majority", "minority"]
    assert GroupDRO(SMALL, group=["group", "target"]).groups[1] == "majority & yes"
    assert GroupDRO("breast_cancer").groups == ["benign", "malignant"]


def test_batches_do_not_depend_on_the_block():
    task, generators = AUC(SMALL, batch=5), np.random.default_rng(0).spawn(1)
    blocks = np.empty((2, 3, task.sampler.width))
    for block in blocks:
        task.sampler.fill(generators, block)
    np.testing.assert_array_equal(blocks.reshape(6, -1), draw_samples(task, 6))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FairClassifier("breast_cancer"), "group: name the column of groups"),
        (lambda: GroupDRO(SMALL, group="x1"), "group: .* 'x1' makes 300"),
        (lambda: GroupDRO(SMALL.assign(group=["a"] * 298 + ["b"] * 2)), "data: only 2 .* 'b'"),
        (lambda: GroupDRO(SMALL, test=0.8), "test: must be below 0.8"),
        (lambda: GroupDRO(SMALL, sees_group="no"), "sees_group: must be true or false"),
        (lambda: AUC(SMALL, group="group"), "group: auc has no groups"),
        (lambda: AUC("adult.csv"), "data: no bundled table.*read_table"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(InputError, match=rf"^problem\.{message}"):
        make()


def test_tuning_sees_validation_rows_only():
    run = {"trials": 3, "steps": 20, "seeds": 1}
    task = AUC(SMALL)
    frame = SMALL.copy()
    frame.loc[task.rows["test"], "x1"] *= -1
    first, second = (saddlelab.tune(one, **run) for one in (task, AUC(frame)))
    assert first.to_frame().equals(second.to_frame())
    assert first.winner.mean("test_auc")[-1] != second.winner.mean("test_auc")[-1]
    with pytest.raises(InputError, match=r"must not see the test rows.*validation_auc"):
        saddlelab.tune(task, metric="test_auc", **run)
    with pytest.raises(InputError, match="would split the same table anew"):
        saddlelab.tune("auc", space={"problem.data": "breast_cancer"}, instances=True, **run)
    with pytest.raises(InputError, match=r"problem\.test: cannot be tuned"):
        saddlelab.tune("auc", space={"problem.test": [0.1, 0.2]}, **run)
