"""A table keeps its meaning, from the file to the prediction."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saddlelab
from saddlelab import InputError, read_table
from saddlelab.data.readers import delimited
from saddlelab.problems import AUC, FairClassifier, GroupDRO, RobustLogistic
from saddlelab.problems.tasks.classifier import Classifier

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=400)
Y = 1 * (A + 0.3 * RANDOM.normal(size=400) > 0)
ODD = ["2_1", "5_4_9", "007", "07", "250.10", "038.9", "1e3", "NA", "null", "nan", "inf", "?", "-"]
ODD += ["'1'", "# x", "%", "=1+1", "größe", "a,b", "1,5", "a;b", "a\tb", "Total", "\\", '"']
ODD += ['say "hi"', 'a "b"\n4.5,0,c', "two\n\nlines", "dos\r\nline", '"\n# x,"']


def model(task, steps=60):
    return saddlelab.solve(task, "auto", steps=steps, seeds=1, brief=True).model()


def through_a_file(frame, folder, form="csv"):
    getattr(frame, f"to_{form}")(path := folder / f"t.{form}", index=False)
    return read_table(path)


@pytest.mark.parametrize("seed", range(24))
def test_what_pandas_writes_comes_back(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 100)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2000)
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", 0)
    random = np.random.default_rng(seed)
    rows = random.choice([60, 900])
    labels, groups, notes = (random.choice(ODD, size, replace=False) for size in (2, 3, 9))
    flag = random.permutation(rows) % 3 == 0
    columns = {"x": random.normal(size=rows), "constant": np.full(rows, 14.62), "flag": 1 * flag}
    columns |= {"g": np.resize(groups, rows), "note": np.resize(notes, rows), "y": labels[1 * flag]}
    frame = pd.DataFrame(columns).iloc[:, random.permutation(len(columns))]
    layout = {"sep": random.choice(list(",;\t")), "index": bool(random.integers(2))}
    form = {"quoting": random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item()}
    form["lineterminator"] = random.choice(["\n", "\r\n"]).item()
    frame.to_csv(path := tmp_path / "t.csv", **layout, **form)

    table = read_table(path, header=True, decimal=".", missing_values=[], **layout)
    assert {name: table.labels(name).tolist() for name in table} == frame.to_dict("list")
    task = GroupDRO(table, target="y", group="g", drop="note", batch=None)
    assert (set(task.groups), set(task.classes)) == (set(groups), set(labels))
    assert model(task).predict(table).tolist() == frame.y.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["2_1", "5_4_9"]),
        np.array(["0", "1"], object),
        np.array([False, True]),
        np.array([3, 200], np.uint8),
        np.array([2**62, 2**62 + 1]),
        np.array([0.1, 0.3], np.float32),
        np.array([" <=50K", " >50K"], object),
        np.array([b"no", b"yes"]),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[D]"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_a_stored_model_predicts_the_users_labels_and_dtype(tmp_path, labels):
    table = {"a": A, "y": labels[Y]}
    saddlelab.solve(GroupDRO(table), steps=30, seeds=1).save(tmp_path)
    predicted = saddlelab.load(tmp_path).model().predict(table)
    assert predicted.dtype == labels.dtype and (predicted == table["y"]).mean() > 0.85


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    "labels", [[0, 1], [False, True], [0.5, 1.0], [2**60, 2**60 + 1], ["01", "1"], ["1.5", "1.50"]]
)
def test_a_file_gives_its_own_labels(tmp_path, form, labels):
    written = pd.Series(labels)[Y].reset_index(drop=True).convert_dtypes()
    table = through_a_file(pd.DataFrame({"a": A, "y": written.mask(A > 2)}), tmp_path, form)
    predicted = model(GroupDRO(table, missing="drop")).predict(table)
    assert repr(sorted(set(predicted.tolist()))) == repr(labels)


def test_a_column_that_was_changed_after_reading_counts_as_changed(tmp_path):
    table = through_a_file(pd.DataFrame({"a": A, "y": Y}), tmp_path)
    table["y"][:] = 5 - table["y"]
    assert table.labels("y").tolist() == (5 - Y).tolist()


@pytest.mark.parametrize("in_a_file", [False, True])
def test_codes_stay_apart(tmp_path, in_a_file):
    codes = np.resize(["250.1", "250.10", "038.9", "38.9"], 400)
    table = pd.DataFrame({"a": A, "code": codes, "y": codes == "250.10"})
    table = through_a_file(table, tmp_path) if in_a_file else table
    assert set(GroupDRO(table, group="code").groups) == set(codes)
    fitted = model(GroupDRO(table, categorical="code"))
    assert (fitted.predict(table) == (codes == "250.10")).all()
    assert (fitted.predict(table.copy()) == (codes == "250.10")).all()
    with pytest.raises(InputError, match=r"number 250\.1, which could be any of"):
        fitted.predict({"a": [0], "code": [250.10]})
    with pytest.warns(UserWarning, match=r"never saw .'250\.100'"):
        fitted.predict({"a": [0], "code": ["250.100"]})
    assert GroupDRO(table, target="code", positive="250.10").classes[1] == "250.10"
    with pytest.raises(InputError, match=r"250\.1 could be any of '250\.1', '250\.10'"):
        GroupDRO(table, target="code", positive=250.10)


def test_a_category_is_found_in_another_type():
    fitted = model(GroupDRO({"c": np.array(["01", "02"])[Y], "y": Y}, categorical="c"))
    assert fitted.predict({"c": [2.0, 1.0]}).tolist() == [1, 0]
    fitted = model(GroupDRO({"c": Y == 1, "y": Y}, categorical="c"))
    assert fitted.predict({"c": ["TRUE", "0"]}).tolist() == [1, 0]


def test_a_model_of_format_1_scores_as_it_did():
    """Release 92a5028 stored it, and gave these scores."""
    kept = json.loads((Path(__file__).parents[1] / "data/formats/model-1.json").read_text())
    old = Classifier.from_note(kept["model"], 0)
    np.testing.assert_allclose(old.decision_function(kept["rows"]), kept["scores"], rtol=1e-12)
    assert old.predict(kept["rows"]).tolist() == kept["predictions"]


@pytest.mark.parametrize("surrogate", ["square", "logistic"])
@pytest.mark.parametrize("seed", range(3))
def test_the_threshold_of_auc_lies_between_tied_scores(surrogate, seed):
    random = np.random.default_rng(seed)
    flag = 1 * (random.random(1000) < 0.3)
    table = {"flag": flag, "y": np.where(random.random(1000) < 0.95, flag, 1 - flag)}
    fitted = model(AUC(table, seed=seed, surrogate=surrogate))
    assert (fitted.predict(table) == flag).all()
    assert np.abs(fitted.decision_function(table)).min() > 0.01


def test_auc_without_a_signal_predicts_the_larger_class():
    table = {"flag": np.ones(400), "y": A > 0.5}
    assert not model(AUC(table)).predict(table).any()


@pytest.mark.parametrize(("constant", "hidden"), [(14.62, 0), (14.62, 3), (1e9 + 0.1, 0), (0.1, 0)])
def test_a_constant_column_carries_no_weight(constant, hidden):
    table = {"rate": np.full(4000, constant), "a": np.tile(A, 10), "y": np.tile(Y, 10)}
    fitted = model(GroupDRO(table, hidden=hidden))
    moved = table | {"rate": table["rate"] * 1.01}
    np.testing.assert_array_equal(*map(fitted.decision_function, (table, moved)))
    assert not RobustLogistic(table).rows[:, 0].any()


def test_rows_without_names_must_be_as_wide_as_the_training_table():
    fitted = model(GroupDRO(rows := np.c_[A, A**2, Y]))
    assert (fitted.predict(rows) == fitted.predict(rows[:, :2])).all()
    with pytest.raises(InputError, match="10 columns without names, but the training table had"):
        fitted.predict(np.ones((3, 10)))
    with pytest.raises(InputError, match="no column 'column2'"):
        fitted.predict(rows[:, :1])


def test_narrower_rows_that_may_have_shifted_draw_a_warning():
    fitted = model(GroupDRO(rows := np.c_[A**2, A, Y], drop="column1"))
    with pytest.warns(UserWarning, match="They are taken for its first ones"):
        fitted.predict(rows[:, 1:])


def test_a_masked_cell_is_missing():
    with pytest.raises(InputError, match=r"'column1', data row \d+ is empty or missing"):
        GroupDRO(np.ma.masked_greater(np.c_[A, Y], 2))


def test_a_group_in_two_spellings_draws_a_warning(caplog):
    GroupDRO({"a": A, "g": np.resize(["1", "1.0", "2"], 400), "y": Y}, group="g")
    assert "both '1' and '1.0'" in caplog.text


def test_series_in_two_orders_are_refused():
    columns = {"a": pd.Series(A), "y": pd.Series(Y).sample(frac=1, random_state=0)}
    with pytest.raises(InputError, match="'y' has its rows in another order than 'a'"):
        GroupDRO(columns)
    assert GroupDRO({name: own.sort_index() for name, own in columns.items()}).classes == ["0", "1"]


def test_a_label_in_quotes_is_found_or_shown():
    table = {"a": A, "y": np.array(["'-1'", "'1'"])[Y]}
    assert GroupDRO(table, positive=-1).classes == ["'1'", "'-1'"]
    with pytest.raises(InputError, match=r"""The choices are: "'-1'", "'1'"$"""):
        GroupDRO(table, positive=2)


@pytest.mark.parametrize("group", [["g", "y"], "copy"])
def test_the_target_cannot_be_a_fair_classifiers_group(group):
    table = {"a": A, "g": A > 1, "copy": Y, "y": Y}
    with pytest.raises(InputError, match="leave the target out of them, and set constraint=equal"):
        FairClassifier(table, group=group)


@pytest.mark.parametrize("kind", [GroupDRO, AUC, RobustLogistic])
def test_other_targets_are_pointed_to_a_game(kind):
    with pytest.raises(InputError, match=r"214 different numbers, and regression is not.*\.Game"):
        kind("diabetes")
    with pytest.raises(InputError, match=r"3 classes .* only two are supported.*saddlelab\.Game"):
        kind("iris")
