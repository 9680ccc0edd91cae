"""Data frames and series on either side of an operator."""

import operator
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import subgrad as sg
from subgrad.model.graph import values_at

MATRIX, VECTOR = np.arange(1.0, 10).reshape(3, 3), np.array([2.0, -1.0, 4.0])
POINT = np.linspace(-1, 2, 9)
TABLES = {
    "pandas frame": (pd.DataFrame(MATRIX, index=[7, 2, 5], columns=list("cab")), MATRIX),
    "pandas series": (pd.Series(VECTOR, index=list("cab")), VECTOR),
    "polars frame": (pl.DataFrame(MATRIX, orient="row"), MATRIX),
    "polars series": (pl.Series(VECTOR), VECTOR),
}


@pytest.mark.parametrize("name", ["matmul", "add", "sub", "mul", "le", "ge", "eq"])
@pytest.mark.parametrize("shape", [(3,), (3, 3)])
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_acts_as_its_array(kind, shape, name):
    (table, array), operate = TABLES[kind], getattr(operator, name)
    e = sg.reshape(sg.Variable(9)[: np.prod(shape)], shape)
    for pair, twin in (((table, e), (array, e)), ((e, table), (e, array))):
        ours, expected = (getattr(r, "expression", r) for r in (operate(*pair), operate(*twin)))
        assert ours.shape == expected.shape
        np.testing.assert_array_equal(*values_at([ours, expected], POINT))


def test_the_operators_of_tables_still_take_data():
    sg.Variable()
    assert (pd.DataFrame(MATRIX) @ pd.Series(VECTOR)).tolist() == list(MATRIX @ VECTOR)
    assert (pl.Series(VECTOR) * 2 <= pl.Series(VECTOR)).to_list() == [False, True, False]


def test_bad_tables_name_the_cause():
    x = sg.Variable(2)
    with pytest.raises(sg.ModelError, match=r"NaN at index \[1, 0\]"):
        pl.DataFrame({"a": [1, None], "b": [1, 2]}) @ x
    with pytest.raises(sg.ModelError, match=r"real numbers.*'north'"):
        pd.DataFrame({"a": ["north"], "b": [1]}) @ x
    with pytest.raises(sg.ModelError, match="frame @ x"):
        pd.DataFrame(np.eye(2)).dot(x)


def test_subgrad_does_not_import_them_and_explains_a_late_import():
    program = """if True:
        import sys, subgrad as sg
        x = sg.Variable(2)
        assert not {"pandas", "polars"} & set(sys.modules)
        import pandas as pd
        print((pd.Series([1, 2]) @ x).shape)
    """
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "import pandas before making the Variable" in finished.stderr
