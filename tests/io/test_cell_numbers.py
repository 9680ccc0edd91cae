"""Whole columns against `parse_numeral`, which reads one cell at a time."""

import random

import numpy as np
import pyarrow as pa
import pytest

from subgrad.io.columns import Table
from subgrad.io.errors import DataError
from subgrad.io.numerals import is_missing, parse_numeral
from subgrad.io.options import FileOptions

PIECES = [*"0011123456789", *".,.,-+eED ()'$€−", "000", "234", "\u202f", "１", "．", "NA", "x", "_"]


def column(cells, mark):
    # A slice in two chunks, since the buffers are read directly.
    chunks = pa.chunked_array([["unused", *cells[:1]], cells[1:]], pa.string()).slice(1)
    return Table(
        "t", ["x"], [chunks], np.arange(len(cells)), options=FileOptions(decimal=mark)
    ).numbers("x")


@pytest.mark.parametrize("mark", ".,")
def test_a_column_is_read_as_its_cells_are(mark):
    rng, numbers, others = random.Random(0), {}, []
    for _ in range(6000):
        cell = "".join(rng.choices(PIECES, k=rng.randint(0, 6)))
        numeral = parse_numeral(cell.strip())
        value = numeral.value(mark) if numeral else np.nan if is_missing(cell.strip()) else None
        if value is None or np.isinf(value):
            others.append(cell)
        elif "€" not in cell:
            numbers[cell] = value
    assert len(numbers) > 500
    np.testing.assert_array_equal(column(list(numbers), mark), list(numbers.values()))
    for cell, value in list(numbers.items())[:400]:
        np.testing.assert_array_equal(column(["1", cell], mark), [1, value], cell)
    for cell in [*others[:600], ",", ",,", "0x10", "1e", "inf"]:
        with pytest.raises(DataError, match="line 1: column 'x' holds"):
            column(["1", cell], mark)


@pytest.mark.parametrize("mark", ".,")
def test_every_double_is_read_back_exactly(mark):
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    cells = [repr(value).replace(".", mark) for value in values.tolist()]
    assert (column(cells, mark) == values).all()
    assert (column([f"{cell} €" for cell in cells], mark) == values).all()
