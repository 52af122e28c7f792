"""The learning tasks from the command line, on a user's file."""

import pandas as pd
import pytest

import saddlelab
from saddlelab.data.tables import columns_of


@pytest.fixture
def people(lab):
    frame = pd.DataFrame(columns_of("synthetic"))[:400].rename(columns={"group": "team"})
    frame.insert(1, "name", [f"Person {at}" for at in frame.index])
    frame.loc[5, "region"] = "?"
    frame.to_csv(lab.home / "people.csv.gz", index=False)
    return "problem.data=people.csv.gz problem.group=team run.steps=200"


def test_a_run_says_what_it_read_and_leaves_a_model(lab, people):
    command = f"run problem=group_dro {people} hydra.run.dir=out"
    assert "'name' has 400 different texts" in lab.refusal(command)
    assert "'region', data row 6" in lab.refusal(f"{command} problem.drop=name")
    said = lab(f"{command} problem.drop=name problem.missing=drop")
    assert "plain classifier" in said and "worst group accuracy" in said
    result = saddlelab.load(lab.home / "out")
    for fact in ("400 rows", "left out 'name'", "dropped 1 row", "3 one-hot", "groups by 'team'"):
        assert fact in result.notes["read"]
    rows = saddlelab.read_table(lab.home / "people.csv.gz")
    rows["region"][5] = "north"
    predicted = saddlelab.load(result.run_id).model().predict(rows)
    assert list(predicted) == list(result.model().predict(rows))
    assert (predicted == rows["target"]).mean() > 0.6
