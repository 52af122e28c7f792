"""Text columns, missing values and the columns that are left out."""

import numpy as np
import pandas as pd
import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.examples import Examples
from saddlelab.data.tables import columns_of
from saddlelab.problems import GaussianGAN, RobustLogistic

TABLE = {
    "age": [41, 52, np.nan, 47, 30],
    "work": ["Office", " ?", "Farm", "Office", "Farm"],
    "pay": ["low", "high", "low", "high", "low"],
}
CLASSES = {"y": [0, 1] * 20}


def coded(table, **settings):
    examples = Examples(columns_of(table), list(table)[-1], **settings)
    features, coding = examples.coded()
    return features.tolist(), examples.describe(coding)


def test_missing_values_are_refused_dropped_or_filled():
    with pytest.raises(InputError, match=r"'age', data row 3 .*2 rows in all.*missing=fill"):
        coded(TABLE)
    features, said = coded(TABLE, missing="drop")
    assert features == [[41, 0, 1], [47, 0, 1], [30, 1, 0]]
    assert "dropped 2 rows" in said and "coded 'work' as 2 one-hot features" in said
    features, said = coded(TABLE, missing="fill")
    assert features[1:3] == [[52, 1, 0, 0], [44, 0, 1, 0]]
    assert "filled 2 missing values" in said


def test_a_missing_class_is_never_filled():
    features, said = coded(TABLE | {"pay": ["low", None, "low", "high", "low"]}, missing="fill")
    assert len(features) == 4 and "dropped 1 row" in said


def test_na_is_a_missing_number_but_may_be_a_category():
    table = {"n": ["1", "NA", "3", "5"], "c": ["NA", "EU"] * 2, "y": ["null", "alt"] * 2}
    assert coded(table, missing="fill")[0][:2] == [[1, 0, 1], [3, 1, 0]]


def test_a_row_number_draws_a_warning(caplog):
    shuffled = np.random.default_rng(0).permutation(40)
    coded({"id": shuffled + 1, "key": np.arange(40) * 7, "age": shuffled % 30} | CLASSES)
    assert [record.args[0] for record in caplog.records] == ["id", "key"]


def test_long_codes_stay_apart():
    assert len(coded({"c": [10**15, 10**15 + 1] * 20} | CLASSES, categorical="c")[0][0]) == 2


def test_a_dropped_column_may_hold_anything():
    features, said = coded({"name": [*"abcde"]} | TABLE, drop=["name", "work"], missing="drop")
    assert features == [[41], [52], [47], [30]]
    assert "left out 'name', 'work'" in said


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([*map(str, range(39)), "4O"], "data row 40 is '4O', not a number"),
        (["0", "1"] * 19 + ["l", "0"], "data row 39 is 'l'"),
        (["unknown"] * 30 + [*map(str, range(10))], "data row 1 is 'unknown'"),
        (["1,5", "2,5"] * 20, "data row 1 is '1,5'"),
        (["$5", "$7"] * 20, r"data row 1 is '\$5'"),
        (["50 kg", "70 kg"] * 20, "data row 1 is '50 kg'"),
        (["2020-01-31", "2020-02-01"] * 20, "data row 1 is '2020-01-31'"),
        ([f"Person {at}" for at in range(40)], "40 different texts in 40 rows.*problem.drop"),
        ([f"Person {at % 30}" for at in range(40)], "looks like names"),
        (pd.date_range("2020", periods=40), "dates or times"),
        (["Male", "male", "Female", "Female"] * 10, "both 'Male' and 'male'"),
        ([1.0] * 39 + [np.inf], "data row 40 is inf"),
    ],
)
def test_what_is_not_categories_never_becomes_them(column, message):
    with pytest.raises(InputError, match=rf"^problem\.data: column 'c'.*{message}"):
        coded({"c": column} | CLASSES)


@pytest.mark.parametrize("column", [["2", "3", "4", "5more"] * 10, [7, 8, 9, 10] * 10])
def test_a_column_can_be_declared_categories(column):
    expected = np.tile(np.eye(4), (10, 1)).tolist()
    assert coded({"c": column} | CLASSES, categorical="c")[0] == expected
    assert coded(pd.DataFrame({"c": pd.Categorical(column)} | CLASSES))[0] == expected


def test_pandas_own_types_and_padded_names():
    frame = pd.DataFrame(
        {
            " n": pd.array([1, None, 3, 5], dtype="Int64"),
            " b": pd.array([True, False, None, True], dtype="boolean"),
            " s": pd.array(["u", "v", "u", None], dtype="string"),
            " y": [0, 1, 0, 1],
        }
    )
    assert coded(frame, missing="fill", drop="s")[0] == [[1, 1], [3, 0], [3, 1], [5, 1]]
    assert [row[2:] for row in coded(frame, missing="fill")[0]][2:] == [[0, 1, 0], [1, 0, 0]]


def test_the_older_problems_take_text_too():
    table = {"colour": [*"rgrw"], "shape": [*"xbbx"], "kind": [*"peep"]}
    assert RobustLogistic(table).rows.shape == (4, 6)
    game = GaussianGAN(data=table, target="kind")
    assert game.dim == 3 and "less 2 that the others determine" in game.reading


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"drop": "aeg"}, "drop: no column 'aeg'. Did you mean age"),
        ({"drop": ["age", "work"]}, "data: has no column left"),
        ({"missing": "zero"}, "missing: unknown value"),
    ],
)
def test_bad_keys(settings, message):
    with pytest.raises(InputError, match=rf"^problem\.{message}"):
        RobustLogistic(TABLE, **settings)
