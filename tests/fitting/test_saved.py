import json
from pathlib import Path

import pytest

from subgrad.fitting.features import features_by_name
from subgrad.fitting.saved import load_model
from subgrad.io.errors import DataError
from subgrad.io.tables import parse_table
from tests.cli.command import run

# Every later version must open these files: never write them again.
FORMAT_1 = Path(__file__).with_name("model_format_1.json")
FORMAT_2 = Path(__file__).with_name("model_format_2.json")
FORMAT_3 = Path(__file__).with_name("model_format_3.json")


def test_a_model_of_format_1_opens_and_predicts():
    model = load_model(FORMAT_1)
    table = parse_table("town,age,size\nMalmö,1,\nLund,4,2.5\n", "new homes")
    X, _, _ = features_by_name(table, model.columns, drop_missing=False)
    assert (X @ model.coef[0] + model.intercept).tolist() == [2.5, -1.0]
    assert model.predict(X) == ["yes", "no"]


def test_a_model_of_format_1_reads_numbers_as_it_always_did():
    table = parse_table("town\tage\tsize\nLund\t1.200\t2\n", "new homes")
    X, _, _ = features_by_name(table, load_model(FORMAT_1).columns, drop_missing=False)
    assert X.tolist() == [[2, 1.2, 1, 0]]


def test_a_model_of_format_2_opens_and_predicts():
    model = load_model(FORMAT_2)
    table = parse_table("town\tage\tsize\nLund\t1.200\t2\nLund\t1\t4\n", "new homes")
    X, _, _ = features_by_name(table, model.columns, drop_missing=False)
    assert X[:, 1].tolist() == [1200, 1]
    assert model.predict(X) == ["01", "1"]


def test_a_model_of_format_3_opens_and_predicts(tmp_path):
    (tmp_path / "t").write_text("size\n1\n-999\n")
    printed = run("predict", FORMAT_3, tmp_path / "t").stdout
    assert printed == "line,quantile 0.25,quantile 0.75\n2,3.0,5.0\n3,7.0,11.0\n"


def test_saving_loses_nothing(tmp_path):
    for path in (FORMAT_1, FORMAT_2, FORMAT_3):
        load_model(path).save(tmp_path / "again.json")
        assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads(path.read_bytes())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 4', "has format 4.*Upgrade"),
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
        ('"name": "age"', '"name": "age", "decimal": ";"', "'decimal' is ';'"),
        ('"Lund",', "null,", "'levels'"),
    ],
)
def test_a_damaged_model_is_refused_with_the_cause(tmp_path, old, new, message):
    path = tmp_path / "damaged.json"
    path.write_text(FORMAT_1.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(DataError, match=message):
        load_model(path)
