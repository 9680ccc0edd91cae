import json
from pathlib import Path

import pytest

from subgrad.fitting.features import features_by_name
from subgrad.fitting.saved import load_model
from subgrad.io.tables import parse_table
from subgrad.io.text import DataError

# Every later version must open this file: never write it again.
FORMAT_1 = Path(__file__).with_name("model_format_1.json")


def test_a_model_of_format_1_opens_and_predicts():
    model = load_model(FORMAT_1)
    table = parse_table("town,age,size\nMalmö,1,\nLund,4,2.5\n", "new homes")
    X, _, _ = features_by_name(table, model.columns, drop_missing=False)
    assert (X @ model.coef[0] + model.intercept).tolist() == [2.5, -1.0]
    assert model.predict(X) == ["yes", "no"]


def test_saving_writes_format_1(tmp_path):
    load_model(FORMAT_1).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads(FORMAT_1.read_bytes())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "has format 2.*Upgrade"),
        ('"format": 1', '"format": 1,', "not JSON"),
        ('"format"', '"version"', "no number in 'format'"),
        ('"model"', '"result"', "no field 'model'"),
        ('"svm"', '"tree"', "'model' is 'tree'"),
        ('"age": -0.5,', "", "no field 'age'"),
        ('"age": -0.5', '"age": -0.5, "rooms": 1', "more 'coefficients'"),
        ("-0.5", "NaN", "'age' is nan"),
        ("-3.0", '"-3"', "'intercept' is '-3'"),
        ('"no",', '"no", "maybe",', "does not match its 'classes'"),
        ('"name": "age"', '"name": 7', "not a string"),
        ('"Lund",', "null,", "'levels'"),
    ],
)
def test_a_damaged_model_is_refused_with_the_cause(tmp_path, old, new, message):
    path = tmp_path / "damaged.json"
    path.write_text(FORMAT_1.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(DataError, match=message):
        load_model(path)
